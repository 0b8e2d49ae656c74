"""The learner for dear steps: Q functions on a replay buffer, and a policy that climbs them."""
