"""The ways of training that `fit` chooses between. docs/architecture.md says which file does what."""
