"""Solves an outcome model once, or for many weight vectors at once.

The words that the solver and the estimator share:

    eta            The linear predictor, with its offset.
    score          The gradient of the weighted log-likelihood; `information` is minus its Hessian.
    influence      An estimate's derivative in one row's log weight.
    factor         A replicate's weight over the full-sample weight.
    cell           Rows that have the same factor in every replicate: usually a PSU.
    basis          Orthonormal columns that span the model matrix. `back` maps their coefficients to its.
    shift          A replicate's coefficients less the full sample's, on that basis.
    flat           A direction with no finite maximum, as under separation. The others are `identified`.
    absorb         To take out of a column what a baseline hazard makes irrelevant: its mean in each stratum.
    aligned        Every calibration gives the same column space, so a refit is only a change of coordinates.
    constrained    Otherwise, a refit is a wider model's fit under linear constraints.
    frame          Where the matrix is not linear in the calibration, a replicate's own basis.
    unsettled      A replicate that the batched steps did not finish, which goes to damped Newton.
"""
