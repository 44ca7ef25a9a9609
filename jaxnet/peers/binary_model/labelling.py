"""From the estimate of a game of binary activities to its labelled fit."""

import numpy as np
import pandas as pd
from scipy import special

from jaxnet.errors import IdentificationError, warn
from jaxnet.inference.wald import WaldTest
from jaxnet.numerics.diagnosis import collinear_columns
from jaxnet.numerics.grouped import sum_by
from jaxnet.peers.binary_model.actions import small_groups, unanimous_groups
from jaxnet.peers.binary_model.model import METHODS, BinaryModel
from jaxnet.peers.binary_model.reduced_form import ReducedForm
from jaxnet.peers.binary_model.result import BinaryFit
from jaxnet.peers.checks import weak_exclusions
from jaxnet.peers.kernels.variance import Estimated
from jaxnet.peers.simulation import contraction
from jaxnet.results.fit import Fit, label, label_df


def label_binary(model: BinaryModel, first: ReducedForm) -> BinaryFit:
    """The structural coefficients with their errors, their tests and their cautions."""
    system, problem, clusters, net = model.system, first.problem, model.clusters, model.system.net
    (n, r), p, s = problem.data.shape, len(system.reduced), len(system.names)
    steps = problem.infer(first.parameters, first.interior, first.linear, first.sums)
    notes = [
        *unanimous_groups(system, model.settled),
        *([] if first.corrected else small_groups(system, problem.data)),
        *first.notes,
    ]
    title = f"Binary peer effects by {METHODS['mle' if problem.full else 'npl']}"
    nobs = int(np.isfinite(problem.data).any(axis=1).sum())
    shared = {"nobs": nobs, "loglik": first.loglik, "reference_df": clusters.df}

    def labelled(names: list[str], found: Estimated) -> tuple[dict, list[str]]:
        kept = np.concatenate([np.ones(len(names), bool), first.interior])
        names = np.array([*names, *system.correlation_names], object)[kept].tolist()
        coef, vcov = label(names, found.coef[kept], found.vcov[np.ix_(kept, kept)])
        df, notes = label_df(names, found.df[kept])
        return {"coef": coef, "vcov": vcov, "_df": df, **shared}, notes

    reduced_form, test, implied, jacobian = None, None, steps.reduced.coef, np.eye(len(steps.weighting))
    if (gls := steps.gls) is not None:
        if collinear_columns(steps.weighting):
            raise IdentificationError(
                f"The variance of the reduced form's {len(implied)} coefficients is singular, so it cannot weight "
                "Amemiya's GLS. Use more clusters than that, or cluster=False."
            )
        fields = labelled([*map(system.name, system.reduced)], steps.reduced)[0]
        reduced_form = Fit(title=f"{title}: reduced form", **fields)
        notes += weak_exclusions(system, steps.reduced.coef, steps.weighting)
        implied, jacobian, title = gls.reduced, np.asarray(gls.jacobian), f"{title} and Amemiya's GLS"
        test = WaldTest.of(float(gls.distance), p - s, clusters.df) if p > s else None
    fields, between = labelled(system.names, steps.structural)

    sample, groups, group = problem.sample, len(model.settled), system.group(net)
    slope = np.asarray(first.linear.effect_slope)[:groups] * np.concatenate([np.ones(p), first.interior])
    effects = np.asarray(first.parameters.effects)[:groups] + slope @ (implied - steps.reduced.coef)
    errors = np.asarray(first.linear.effect_errors)[:n]
    products = errors[:, None] * errors[:, :, None]
    places = np.asarray(sample.peers_of)[:, :, None] * np.asarray(sample.equation)[:, None]
    peer = np.asarray(sample.columns) @ (implied[:p, None] * places.reshape(p, -1))
    if (bound := contraction(system, peer.reshape(-1, r, r), system.mean)) >= 1:
        notes.append(_not_unique(bound, sample.newton))
    details = {
        "Standard errors": clusters.description,
        "Contraction bound": bound,
        **system.details(problem.data),
    }
    if first.corrected:
        details["Bias correction"] = "analytic, for the group effects"
    if test is not None:
        details |= {"Exclusion restrictions": test.description, "Over-identification p": test.p_value}
    return BinaryFit(
        **fields,
        title=title,
        details=details,
        notes=(*system.notes, *notes, *between, *clusters.notes),
        formulas=system.texts,
        network=net,
        by=system.by,
        group_effects=system.effect_table(effects),
        reduced_form=reduced_form,
        overidentification=test,
        contraction=bound,
        _effect_slope=(slope @ jacobian)[:, :, :s],
        _effect_vcov=products[:0] if group is None else sum_by(group, products, groups),
        _newton=sample.newton,
        _beliefs=pd.DataFrame(
            special.ndtr(first.indices[:n]), index=net.nodes.index, columns=system.outcomes
        ),
    )


def _not_unique(contraction: float, unstable: bool) -> str:
    return warn(
        f"The estimate lies outside the region where the equilibrium is known to be unique: the contraction bound "
        f"is {contraction:.2f}, and must be below 1. There may be other equilibria; predictions and effects follow "
        f"the one that the data are in{', which best responses do not return to' if unstable else ''}.",
        "several-equilibria",
    )
