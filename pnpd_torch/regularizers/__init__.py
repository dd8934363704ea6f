"""Regularisers h(Wu): the operator W and the prox of h*."""
