"""The reference learners, against which users compare a model-free agent of their own.

Read `ppo.py` first. It is the algorithm of `model-free-ppo` and `shaped-ppo`, and knows nothing of this project's
networks. `critic.py` and `perceptron.py` are its two function approximators, and `learner.py` connects it to `train`.
`stock.py` does the same for Stable-Baselines3's own PPO, and `settings.py` holds the settings of all three.
"""
