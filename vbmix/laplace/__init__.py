"""Mixtures of products of Laplace densities, fitted by exact EM or by minibatch gradients."""
