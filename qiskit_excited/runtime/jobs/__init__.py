"""What a job holds, how circuits are batched into jobs, and the counts that come back."""
