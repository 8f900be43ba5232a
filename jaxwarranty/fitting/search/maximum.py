"""The maximum of the likelihood, by the search that suits the components' lifetimes."""

from jaxwarranty.fitting import doubts
from jaxwarranty.fitting.component import Component
from jaxwarranty.fitting.delays import Delays
from jaxwarranty.fitting.levels import design_for, with_references
from jaxwarranty.fitting.likelihood.observation import Observation
from jaxwarranty.fitting.search.ascent import estimate_fleet
from jaxwarranty.fitting.search.estimate import Maximum
from jaxwarranty.fitting.search.joint import estimate_joint
from jaxwarranty.fitting.search.starts import guesses
from jaxwarranty.fitting.search.views import Views
from jaxwarranty.fitting.uncertainty import Uncertainty


def estimate(components: list[Component], seen: Observation, delays: Delays) -> Maximum:
    for part, component in enumerate(components):
        doubts.check_data_can_tell(component, seen.of(part))
    components = [seen.applied_to(component, part) for part, component in enumerate(components)]
    if components[0].is_joint:
        each = [_joint(c, seen.of(part), delays) for part, c in enumerate(components)]
        return Maximum(
            {path: value for own in each for path, value in own.values.items()},
            sum(own.log_likelihood for own in each),
            Uncertainty.joined([own.uncertainty for own in each]),
            sum(own.freedom for own in each),
            [warning for own in each for warning in own.warnings],
        )
    design = design_for(components, seen)
    components, unclaimed = with_references(components, design, seen)
    views = Views(seen.rows, design, delays, components)
    return estimate_fleet(components, views, seen.rows, unclaimed)


def _joint(component: Component, seen: Observation, delays: Delays) -> Maximum:
    paths = list(component.paths)
    starts = guesses(component.model, paths, seen.rows, component.given)
    values = {path: guess.values[0] for path, guess in zip(paths, starts, strict=True)}
    doubts.about_form(component.holding(values).model.lifetime, bool(paths), seen.rows)
    return estimate_joint(component, starts, seen, delays.reporting)
