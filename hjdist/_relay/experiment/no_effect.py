"""Which of the settings that a user gave cannot act, and where each belongs.

A setting's role chooses its rule. What a scenario setting reaches is found by changing it, so a new one needs no rule.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjdist._campaign.settings import Role, Setting
from hjdist._relay.experiment.settings import SETTINGS, Sampling
from hjdist._relay.schemes.catalogue import SCHEMES, method_of
from hjdist._relay.schemes.options import Options
from hjdist._relay.system.channels import LINKS, RELAY_LINKS, UNCERTAIN_LINKS, Channels
from hjdist._relay.system.draws import draw_channels, given_positions
from hjdist._relay.system.scenario import RECEIVERS, SIZES, Scenario, antennas_at_helper, harvester_of, is_network
from hjdist._util.errors import HjdistError

_WITHOUT_JAMMING = ("no-jamming", "robust-no-jamming")
_ASKS_NOTHING = (None, "auto", ())
_LOGISTIC = ("logistic_max_mw", "logistic_slope_per_mw", "logistic_midpoint_mw")
_HARVESTING = ("eta", "harvester", *_LOGISTIC, "sensitivity_dbm", "saturation_dbm", "rectifier")
_FEW = 3  # antennas, helpers and Eves that show all that a setting does to the draws


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    """What is being computed. The defaults leave it open, as for channels that are only drawn."""

    scenarios: Sequence[Scenario]  # a setting acts if it does so in one of them
    channels: Channels | None = None  # where they are given, not drawn
    draw: Callable[[Scenario], Channels] | None = None  # where a user's function draws them
    built_in: Sequence[str] = ()
    has_own: bool = True  # a user's scheme or designs
    has_generators: bool = False  # one of them takes `rngs`
    under_errors: bool = True  # any of the schemes
    options: Options = field(default_factory=Options)
    sampling: Sampling = field(default_factory=Sampling)
    fixed_cap: bool = False


def no_effect_warnings(given: Mapping[str, Collection[Any]], use: Circumstances) -> list[str]:
    """A sentence for each setting that cannot act, or not in full. `given` has each one's value, or swept values."""
    known = {}
    if use.channels is not None:
        known = {**use.channels.settings, **{name: getattr(use.channels, name) for name in SIZES}}
    warnings = []
    for name, values in given.items():
        setting = SETTINGS.get(name)
        repeats = (name == "seed" or (setting is not None and setting.sweepable)) and name in known
        if all(value == known[name] if repeats else value in _ASKS_NOTHING for value in values):
            continue
        reason = _seed(use) if name == "seed" else _RULES[setting.role](setting, use) if setting else ""
        if reason:
            warnings.append(f"'{name}' does nothing here: {reason}")
        elif name.endswith("_positions_m") and setting and use.channels is None and use.draw is None:
            warnings += _spare_positions(name.partition("_")[0], use.scenarios)
    return warnings


def _spare_positions(group: str, scenarios: Sequence[Scenario]) -> list[str]:
    used = max(getattr(scenario, f"{group}s") for scenario in scenarios)
    listed = max(len(given) for each in scenarios if (given := given_positions(each, group)) is not None)
    spare = f"'{group}_positions_m' lists {listed} positions, but '{group}s' is {used}. Set it to {listed} to use all."
    return [spare] if listed > used else []


def _seed(use: Circumstances) -> str:
    if use.channels is None or use.has_generators or (use.under_errors and use.sampling.error_samples):
        return ""
    return "the channels come from a file, and no errors are sampled. Leave out 'channels' to draw them."


def _draws(setting: Setting, use: Circumstances) -> str:
    if use.channels is not None:
        return (
            "it shapes the draws, and these channels are already made. "
            "Give it to hjdist.draw, or to a campaign without 'channels'."
        )
    if use.draw is not None:
        return _own_draws(setting, use.scenarios, use.draw)
    if any(_moves_links(setting, scenario, _live_links(scenario, use)) for scenario in use.scenarios):
        return ""
    if not _has_jammers(use) and any(
        _moves_links(setting, dataclasses.replace(each, helpers=_FEW), LINKS) for each in use.scenarios
    ):
        return _needs_helpers(use)
    hints = [
        "A line of sight needs a Rician factor above 0, and its direction 2 antennas.",
        "A distance counts beyond 'reference_distance_m', with a 'path_loss_exponent' above 0.",
    ]
    if setting.name.startswith(("eve_", "helper_")) and setting.unit in ("m", "deg"):
        hints.insert(
            0, "An arc needs two or more on it, an inner radius needs a random placement, and positions override both."
        )
    return " ".join(["with the other settings as they are, it does not change the draws.", *hints])


def _own_draws(setting: Setting, scenarios: Sequence[Scenario], draw: Callable[[Scenario], Channels]) -> str:
    if setting.kind == "integer":  # a size, to which the function's channels are held
        return ""
    for scenario in scenarios:
        drawn = draw(scenario).arrays()
        for other in (dataclasses.replace(scenario, **{setting.name: setting.default}), _changed(scenario, setting)):
            try:
                if not all(np.array_equal(drawn.get(name, ()), array) for name, array in draw(other).arrays().items()):
                    return ""
            except HjdistError:  # it refuses that value, so it reads the setting
                return ""
    return f"it shapes the draws, and your channel function does not use scenario.{setting.name}."


def _conditions(setting: Setting, use: Circumstances) -> str:
    if setting.name in _HARVESTING:
        return _harvesting(setting.name, use.scenarios) if _has_jammers(use) else _needs_helpers(use)
    if setting.name == "eves_collude":
        return "" if any(each.eves > 1 for each in use.scenarios) else "there is only one Eve. Raise 'eves'."
    if any(_powers(scenario) != _powers(_changed(scenario, setting)) for scenario in use.scenarios):
        return ""
    return "the relay, Bob and Eve each have a noise of their own. Change those, or leave one of them out."


def _harvesting(name: str, scenarios: Sequence[Scenario]) -> str:
    curves = {scenario.harvester for scenario in scenarios}
    if name == "eta" and "linear" not in curves:
        return "it is the efficiency of the linear harvester, and 'harvester' names another."
    if name in _LOGISTIC and "logistic" not in curves:
        return "it shapes the logistic harvester. Set 'harvester: logistic' too."
    if name == "rectifier" and all(
        harvester_of(each).is_proportional or antennas_at_helper(each) == 1 for each in scenarios
    ):
        return "it takes several antennas, and a 'harvester', 'sensitivity_dbm' or 'saturation_dbm' to tell them apart."
    return ""


def _errors(setting: Setting, use: Circumstances) -> str:
    if not use.under_errors:
        return _needs_errors(use)
    if setting.name == "error_law":
        only_drawn = use.channels is None and not use.built_in and use.sampling == Sampling()
        if use.sampling.error_samples or only_drawn or "robust-outage" in use.built_in:
            return ""
        return "no errors are sampled, and a worst case is always over the ball. Set 'error_samples' in a campaign."
    reached = [
        (link, link in _live_links(scenario, use))
        for scenario in use.scenarios
        for link in UNCERTAIN_LINKS
        if scenario.error_ratio(link) != _changed(scenario, setting).error_ratio(link)
    ]
    if not reached:
        return "each of its links has an error ratio of its own. Change those, or leave one of them out."
    radii = dict.fromkeys(f"eps_{link}" for link, live in reached if live)
    if not radii:
        return _needs_helpers(use)
    if use.channels is not None and all(radius in use.channels.arrays() for radius in radii):
        return (
            f"the channels bring their own {' and '.join(radii)}. "
            "Give it where they are drawn, or take the radii out of the channels."
        )
    return ""


def _sampling(setting: Setting, use: Circumstances) -> str:
    if not use.sampling.error_samples:
        return "" if setting.name == "error_samples" else "no errors are sampled. Set 'error_samples' too."
    return "" if use.under_errors else _needs_errors(use)


def _solving(setting: Setting, use: Circumstances) -> str:
    options = use.options
    name = setting.name
    problems = {each: problem for each in use.built_in if (problem := SCHEMES[each].searched)}
    if not problems:
        return "it is for the built-in schemes that optimise. Your own code chooses its method and its solver."
    if name == "method":
        return ""
    if name == "solver":
        return "the closed form needs no solver. Use 'method: reduced'." if options.method == "closed-form" else ""
    if use.fixed_cap:
        return "a fixed cap on Eve's SINR takes the place of the search. Leave out the cap."
    if name == "gamma_e_max":
        if any(problem.ends_at_gamma_e_max for problem in problems.values()):
            return ""
        return "only the search of the paper's robust schemes, such as 'robust', ends there."
    if name == "search":
        if any(map(is_network, use.scenarios)):
            return ""
        if any(method_of(SCHEMES[each], options) != "closed-form" for each in problems):
            return ""
        return "the closed form needs no search. Use 'method: reduced'."
    return _grid(name, options)


def _grid(name: str, options: Options) -> str:
    if not options.on_grid:
        return f"the search uses no grid. Set '{'grid: linear' if name == 'grid_step' else 'search: grid'}' too."
    if options.grid == "linear":
        belongs = name in ("grid", "grid_step", "grid_max")
        return "" if belongs else "it shapes the logarithmic grid. Use 'grid: log' with 'search: grid'."
    if name == "grid_max" and options.grid_points == 1:
        return "a grid of one point has only 'grid_min'. Raise 'grid_points'."
    return "it is the step of the linear grid. Set 'grid: linear' too." if name == "grid_step" else ""


def _parameter(setting: Setting, use: Circumstances) -> str:
    if any(setting.name in SCHEMES[name].parameters for name in use.built_in):
        return ""
    takers = " or ".join(f"'{name}'" for name, scheme in SCHEMES.items() if setting.name in scheme.parameters)
    return f"only the scheme {takers} takes it."


def _selection(setting: Setting, use: Circumstances) -> str:
    if setting.name in ("metrics", "channels"):
        return ""
    if setting.name.startswith("own_"):
        return "" if use.has_own else "it is for your own schemes and design files, and these are all built in."
    has_file = use.sampling.channels and use.draw is None
    return "" if has_file else "it describes a channel file. Name one with 'channels'."


_RULES: dict[Role, Callable[[Setting, Circumstances], str]] = {
    Role.DRAWS: _draws,
    Role.CONDITIONS: _conditions,
    Role.ERRORS: _errors,
    Role.PARAMETER: _parameter,
    Role.SAMPLING: _sampling,
    Role.SOLVING: _solving,
    Role.SELECTION: _selection,
}


def _needs_helpers(use: Circumstances) -> str:
    if any(scenario.helpers for scenario in use.scenarios) and not _jams(use):
        return "it concerns the helpers, and they stay silent. Use a scheme that jams, such as 'optimal'."
    return "it concerns the helpers, and there are none. Use channels with 'helpers' above 0."


def _needs_errors(use: Circumstances) -> str:
    remedy = "Set 'own_csi: imperfect'." if use.has_own else "Use a robust scheme, such as 'robust-exact'."
    return f"the designs are made and judged with perfect CSI. {remedy}"


def _jams(use: Circumstances) -> bool:
    return use.has_own or any(name not in _WITHOUT_JAMMING for name in use.built_in)


def _has_jammers(use: Circumstances) -> bool:
    return any(_live_links(scenario, use) == LINKS for scenario in use.scenarios)


def _live_links(scenario: Scenario, use: Circumstances) -> tuple[str, ...]:
    return LINKS if scenario.helpers and _jams(use) else RELAY_LINKS


def _powers(scenario: Scenario) -> list[float]:
    return [scenario.ps_watts, scenario.pr_watts, *map(scenario.noise_watts, RECEIVERS)]


def _changed(scenario: Scenario, setting: Setting) -> Scenario:
    """The scenario with another value of this setting."""
    value = getattr(scenario, setting.name)
    other: Any
    if setting.choices:
        other = next(choice for choice in setting.choices if choice != value)
    elif setting.kind == "flag":
        other = not value
    elif setting.pairs:
        other = None
    else:
        size = 1 if setting.unit.startswith("dB") else abs(value or 0) or 1  # a level near 0 dB is no small quantity
        step = 1 if setting.kind == "integer" else 0.37 * size
        other = next(each for each in ((value or 0) + step, (value or 0) - step) if setting.low <= each <= setting.high)
    return dataclasses.replace(scenario, **{setting.name: other})


def _moves_links(setting: Setting, scenario: Scenario, links: Iterable[str]) -> bool:
    """Whether these links of a draw differ with the setting's default, or with a value near the given one."""
    if setting.name == "helpers" and not scenario.helpers:
        return True
    # The spacing on an arc depends on how many stand there.
    sizes = [name for name in SIZES if getattr(scenario, name) and setting.name != f"{name[:-1]}_arc_deg"]
    few: dict[str, Any] = {name: min(getattr(scenario, name), _FEW) for name in sizes}
    small = dataclasses.replace(scenario, **few)
    scenarios = small, dataclasses.replace(small, **{setting.name: setting.default}), _changed(small, setting)
    try:
        drawn, *others = (draw_channels(each, 0, np.arange(1)).arrays() for each in scenarios)
    except HjdistError:  # the placement refuses that value, so it reads the setting
        return True
    return any(
        drawn[link].shape != other[link].shape or not np.allclose(drawn[link], other[link], rtol=1e-12, atol=0)
        for link in links
        for other in others
    )
