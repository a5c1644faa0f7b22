"""The two Gymnasium environments, their action encodings, and the engine under both."""
