"""The `synth` stage, and the volumes that it makes."""
