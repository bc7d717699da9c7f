"""From the caller's `family` argument, or a saved model, to a Family."""

from difflib import get_close_matches
from typing import Any

from l0reg.families.base import Family
from l0reg.families.binomial import LINKS, Binomial, QuasiBinomial
from l0reg.families.cox import Cox
from l0reg.families.gamma import Gamma
from l0reg.families.gaussian import Gaussian
from l0reg.families.huber import Huber
from l0reg.families.multinomial import Multinomial
from l0reg.families.negbin import FixedNegativeBinomial, NegativeBinomial
from l0reg.families.ordinal import Ordinal
from l0reg.families.poisson import Poisson, QuasiPoisson
from l0reg.families.squared_hinge import SquaredHinge
from l0reg.families.tweedie import Tweedie

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "gamma": Gamma,
    "negbin": NegativeBinomial,
    "multinomial": Multinomial,
    "cox": Cox,
    "huber": Huber,
    "squared_hinge": SquaredHinge,
    "ordinal": Ordinal,
    "tweedie": Tweedie,
    "quasipoisson": QuasiPoisson,
    "quasibinomial": QuasiBinomial,
}

_OTHER_NAMES = {
    "normal": "gaussian",
    "linear": "gaussian",
    "mgaussian": "gaussian",
    "logistic": "binomial",
    "logit": "binomial",
    "bernoulli": "binomial",
    "negative_binomial": "negbin",
    "polr": "ordinal",
    "survival": "cox",
}

_STATSMODELS_LINKS = {
    "Gaussian": ["identity"],
    "Binomial": list(LINKS),
    "Poisson": ["log"],
    "Gamma": ["log"],
    "NegativeBinomial": ["log"],
    "Tweedie": ["log"],
}


def resolve_family(family: Any) -> Family:
    """The Family for a name or a statsmodels family object. It has yet to `learn` from a response."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        return _from_statsmodels(family)
    if family in FAMILIES:
        return FAMILIES[family]()
    near = get_close_matches(family.lower(), [*FAMILIES, *_OTHER_NAMES], n=1)
    hint = f" Did you mean {_OTHER_NAMES.get(near[0], near[0])!r}?" if near else ""
    raise ValueError(f"family={family!r} is not one of {', '.join(map(repr, FAMILIES))}.{hint}")


def _from_statsmodels(family: Any) -> Family:
    kind = family if isinstance(family, type) else type(family)
    if kind.__module__ != "statsmodels.genmod.families.family":
        raise TypeError(
            f"family must be a name such as 'binomial' or a statsmodels family object, not {family!r}."
        )
    if family is kind:
        raise TypeError(f"family is the class {kind.__name__}; call it, as in {kind.__name__}().")
    if kind.__name__ not in _STATSMODELS_LINKS:
        raise ValueError(
            f"family={kind.__name__}() is not supported; of statsmodels' families, "
            f"{', '.join(_STATSMODELS_LINKS)} are."
        )
    # By exact name: statsmodels derives every binomial link from Logit.
    link, links = type(family.link).__name__.lower(), _STATSMODELS_LINKS[kind.__name__]
    if link not in links:
        raise ValueError(
            f"family={kind.__name__}() has the link {type(family.link).__name__}, which is not supported. "
            f"Give it the {' or '.join(links)} link."
        )
    if kind.__name__ == "Binomial":
        return Binomial(link=link)
    if kind.__name__ == "NegativeBinomial":
        if not family.alpha > 0:
            raise ValueError(f"family=NegativeBinomial() needs a positive alpha, not {family.alpha}.")
        return FixedNegativeBinomial(theta=1 / float(family.alpha))
    if kind.__name__ == "Tweedie":
        return Tweedie(power=float(family.var_power))
    return FAMILIES[kind.__name__.lower()]()


def restore_family(state: dict[str, Any]) -> Family:
    """The inverse of `Family.state`."""
    kinds: dict[Any, Any] = FAMILIES | {FixedNegativeBinomial.name: FixedNegativeBinomial}
    try:
        fields = {key: tuple(value) if isinstance(value, list) else value for key, value in state.items()}
        kind = kinds[fields.pop("name")]
        defaults = vars(kind())
        # A field that was added after the file was written keeps its default.
        if any(
            key not in defaults or type(value) is not type(defaults[key]) for key, value in fields.items()
        ):
            raise TypeError("its fields are not those of that family")
        return kind(**fields)
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"The saved family is damaged or unknown: {error}.") from error
