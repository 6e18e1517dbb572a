"""The built-in problems, which `aaq.envs` names."""
