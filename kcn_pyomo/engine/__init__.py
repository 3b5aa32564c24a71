"""The one place that talks to HiGHS or another solver."""
