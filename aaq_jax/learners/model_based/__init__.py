"""The learner `pooled`: it plans on all its data, and shrinks each estimate toward a coarser one.

estimate                         toward                                  module
the chances of a pair's outcomes  equal chances                           frequencies
a pair's mean target              its state's level, and a smooth fit     action_values
an advice's mean target           what the coin predicts from the pairs   advice_values
"""
