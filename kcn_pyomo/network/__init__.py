"""The network model: instances, queues, costs, compiled loads and the evaluator."""
