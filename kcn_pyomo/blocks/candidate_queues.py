from kcn_pyomo.blocks.queues import CandidateQueues as CandidateQueues
