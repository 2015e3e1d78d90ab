"""Many fits: workers, checkpoints and the joint fit."""
