"""What there is to advise on: the MDP, the Problem and the Simulator."""
