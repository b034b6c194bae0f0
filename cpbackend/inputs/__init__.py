"""The one gate for all input: data, labels, weights and scalar arguments."""
