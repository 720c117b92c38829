"""The distributions of the response, and what goes with each."""

from collections.abc import Mapping
from typing import Any

from nlmebayes.errors import ModelError, listing, suggestion
from nlmebayes.model.specification import Response, VarianceTerm

# The usual link is the first.
LINKS = {
    "gaussian": ("identity",),
    "student": ("identity",),
    "bernoulli": ("logit", "probit", "cloglog"),
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
}
OWN_PARAMETERS = {"gaussian": ("sigma",), "student": ("sigma", "nu"), "negative_binomial": ("shape",)}
CONTINUOUS = ("gaussian", "student")


def choose_link(family: str, link: str | None) -> str:
    if family not in LINKS:
        raise ModelError(f"There is no family {family!r}.{suggestion(family, LINKS)} Choose from: {listing(LINKS)}.")
    links = LINKS[family]
    if link is not None and link not in links:
        raise ModelError(
            f"The {family} family has no link {link!r}.{suggestion(link, links)} Use {' or '.join(links)}, "
            "and write any other transformation into the formula."
        )
    return link or links[0]


def check_family(arguments: Mapping[str, Any], response: Response) -> None:
    """Refuse the combinations that have no likelihood here."""
    family = arguments["family"]
    if family == "binomial" and response.trials is None:
        raise ModelError(
            f"The binomial family needs the number of trials: {response.label} | trials(n) ~ ... "
            'For a response of 0 or 1, use family="bernoulli".'
        )
    if family != "binomial" and response.trials is not None:
        raise ModelError(f'trials() goes with family="binomial", but the family is {family}. Change either.')
    if family != "gaussian" and response.censoring is not None:
        raise ModelError(f'cens() goes with family="gaussian", but the family is {family}. Change either.')
    if family not in CONTINUOUS:
        for key in ("variance", "correlation", "sigma"):
            if arguments[key] is not None or (key == "sigma" and key in arguments["fix"]):
                raise ModelError(
                    f"A {family} model takes no `{key}`: it has no residual error apart from the "
                    f"distribution itself. Remove `{key}`; random effects add spread and dependence."
                )
    if arguments["correlation"] is not None and (family == "student" or response.censoring is not None):
        culprit = "the student family" if family == "student" else "cens()"
        raise ModelError(
            f"`correlation` cannot be combined with {culprit}, whose likelihood takes the rows as "
            "independent given the random effects. Remove one, or model the dependence by random effects."
        )


def held_values(arguments: Mapping[str, Any], variance: tuple[VarianceTerm, ...]) -> dict[str, float]:
    """`fix`, with sigma added where `sigma=` or const_prop() holds it."""
    held = dict(arguments["fix"])
    if (sigma := arguments["sigma"]) is not None and held.setdefault("sigma", sigma) != sigma:
        raise ModelError(f"sigma is held at {sigma:g} by `sigma` and at {held['sigma']:g} by `fix`. Keep one.")
    if held.get("sigma", 1) <= 0:
        raise ModelError(f"sigma is held at {held['sigma']:g}. Give a positive standard deviation.")
    if any(term.kind == "const_prop" for term in variance) and held.setdefault("sigma", 1.0) != 1:
        raise ModelError(
            f"const_prop() carries the scale itself and holds sigma at 1, not {held['sigma']:g}. "
            "Fix variance.const or variance.prop instead."
        )
    return held
