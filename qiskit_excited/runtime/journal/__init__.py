"""The file that records every job, so that an interrupted run can be resumed."""
