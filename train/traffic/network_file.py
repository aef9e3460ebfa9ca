"""Read a traffic network's TOML file, check it, and fill in its defaults. See docs/traffic.md.

A network is a set of regions, with a gate in each direction between neighbours. A cell counts the
vehicles that are in one region and bound for one destination. A region's macroscopic fundamental
diagram (MFD) gives the vehicles per second that leave it when it holds x: a x^3 + b x^2 + c x, with
x at most `jam`.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ..errors import TrainError
from ..settings import read_toml
from .validation import as_float, as_floats, as_gate_bounds, as_int, as_list, as_table

PAPER_NETWORK = Path(__file__).with_name("paper.toml")

DEFAULT_DT = 120  # s
DEFAULT_STEPS = 40
DEFAULT_GATE_BOUNDS = [0.2, 0.8]
DEFAULT_OUT_OF_DISTRIBUTION_SCALE = 1.25  # this factor multiplies the vehicles of [initial]

MAX_REGIONS = 32
MAX_GATES = 128  # the policy's Cholesky factor grows with the square of the gates
MAX_STEPS = 500
MAX_DT = 3600.0  # s
MAX_VEHICLES = 1e7  # in a cell or a region
MAX_DEMAND_TIME = 1e9  # s
MAX_DEMAND_RATE = 1e4  # vehicles/s
MAX_TRIPS_PER_STEP = 3  # that a vehicle could finish at a region's fastest outflow
MFD_CHECK_POINTS = 200  # from an empty region to a jammed one
MFD_TOLERANCE = 1e-12  # 1/s by which rounding may take a vehicle's rate of leaving below zero
SHARE_SUM_TOLERANCE = 1e-3 + 1e-9  # so that three shares of 0.333 pass

MFD_KEYS = ("a", "b", "c", "jam")
START_KEYS = ("vehicles", "hot_cells", "hot_vehicles")
REQUIRED_KEYS = ("regions", "neighbours", "initial")
ALLOWED_KEYS = (
    "regions",
    "neighbours",
    "dt",
    "steps",
    "gate_bounds",
    "mfd",
    "initial",
    "out_of_distribution",
    "region",
    "gate",
    "route",
    "demand",
)


class _Entry(NamedTuple):
    """One table of an array of tables, such as one [[route]]."""

    where: str  # names it in an error message
    values: dict[str, Any]
    regions: tuple[int, ...]  # that identify it: its `id`, or its `from` and `to`


def _read_diagram(table: Mapping[str, Any], where: str, dt: float) -> list[float]:
    """One region's MFD, as [a, b, c, jam]."""
    a, b, c = (as_float(table[key], f"{where}: {key}", -1.0, 1.0) for key in "abc")
    jam = as_float(table["jam"], f"{where}: jam", 1.0, MAX_VEHICLES)
    outflow_per_vehicle = np.polyval([a, b, c], np.linspace(0, jam, MFD_CHECK_POINTS))
    if c <= 0 or outflow_per_vehicle.min() < -MFD_TOLERANCE:
        raise TrainError(f"{where}: the outflow must be positive from 0 to jam vehicles")
    if outflow_per_vehicle.max() * dt > MAX_TRIPS_PER_STEP:
        raise TrainError(f"{where}: trips last under a third of a step. Lower dt")
    return [a, b, c, jam]


class _Reader:
    """Reads one parsed file. The regions and gates come first, since the rest refers to them."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self.document = as_table(document, "top level", ALLOWED_KEYS, REQUIRED_KEYS)
        self.region_count = as_int(document["regions"], "regions", 2, MAX_REGIONS)
        self.adjacent = self._adjacency()
        self.gates = [(source, target) for source, target in np.argwhere(self.adjacent).tolist()]
        if len(self.gates) > MAX_GATES:
            raise TrainError(
                f"neighbours make {len(self.gates)} gates, and the limit is {MAX_GATES}"
            )
        # (regions, regions): the fewest gates on the way from one to the other.
        self.hops = shortest_path(self.adjacent, unweighted=True)
        disconnected = np.flatnonzero(np.isinf(self.hops[0]))
        if len(disconnected):
            raise TrainError(f"neighbours: region {disconnected[0]} is disconnected from region 0")

    def read(self) -> dict[str, Any]:
        """The whole network, as the module's `read` describes it."""
        dt = as_float(self.document.get("dt", DEFAULT_DT), "dt", 1.0, MAX_DT)
        steps = as_int(self.document.get("steps", DEFAULT_STEPS), "steps", 1, MAX_STEPS)
        gate_bounds = self._gate_bounds()
        initial = self._start("[initial]", self.document["initial"], inherited={})
        if "out_of_distribution" in self.document:
            changes = self.document["out_of_distribution"]
            shifted = self._start("[out_of_distribution]", changes, self.document["initial"])
        else:
            shifted = (DEFAULT_OUT_OF_DISTRIBUTION_SCALE * np.array(initial)).tolist()
        step_midpoints = (np.arange(steps) + 0.5) * dt
        return {
            "regions": self.region_count,
            "dt": dt,
            "steps": steps,
            "gates": [list(gate) for gate in self.gates],
            "gate_bounds": gate_bounds,
            "mfd": self._diagrams(dt),
            "shares": self._route_shares(),
            "initial": initial,
            "out_of_distribution": shifted,
            "demand": self._demand(step_midpoints),
        }

    def _region(self, value: Any, where: str) -> int:
        if type(value) is not int or not 0 <= value < self.region_count:
            raise TrainError(
                f"{where}: unknown region {value!r}. They run from 0 to {self.region_count - 1}"
            )
        return value

    def _region_pair(self, value: Any, where: str) -> tuple[int, int]:
        first, second = as_list(value, f"each of {where}", 2)
        return self._region(first, f"{where} {value}"), self._region(second, f"{where} {value}")

    def _gate_index(self, source: int, target: int, where: str) -> int:
        if not self.adjacent[source, target]:
            raise TrainError(f"{where}: regions {source} and {target} are not neighbours")
        return self.gates.index((source, target))

    def _entries(
        self,
        name: str,
        id_keys: Sequence[str],
        required: Sequence[str] = (),
        optional: Sequence[str] = (),
    ) -> list[_Entry]:
        """The [[name]] tables. Their `id_keys` name regions, and no two may name the same ones."""
        entries: list[_Entry] = []
        for number, values in enumerate(as_list(self.document.get(name, []), f"[[{name}]]"), 1):
            where = f"[[{name}]] number {number}"
            as_table(values, where, [*id_keys, *required, *optional], [*id_keys, *required])
            regions = tuple(self._region(values[key], where) for key in id_keys)
            identity = ", ".join(f"{key} = {values[key]}" for key in id_keys)
            where += f" ({identity})"
            if any(regions == earlier.regions for earlier in entries):
                raise TrainError(f"{where} is given twice")
            entries.append(_Entry(where, values, regions))
        return entries

    def _adjacency(self) -> np.ndarray:
        """(regions, regions): whether two regions are neighbours."""
        adjacent = np.zeros((self.region_count, self.region_count), bool)
        for pair in as_list(self.document["neighbours"], "neighbours"):
            first, second = self._region_pair(pair, "neighbours")
            if first == second:
                raise TrainError(f"neighbours {pair}: a region cannot be its own neighbour")
            adjacent[first, second] = True
            adjacent[second, first] = True
        return adjacent

    def _gate_bounds(self) -> list[list[float]]:
        """For each gate: the shared bounds, unless a [[gate]] gives its own."""
        shared = as_gate_bounds(
            self.document.get("gate_bounds", DEFAULT_GATE_BOUNDS), "gate_bounds"
        )
        bounds = [shared] * len(self.gates)
        for where, values, (source, target) in self._entries("gate", ["from", "to"], ["bounds"]):
            own = as_gate_bounds(values["bounds"], f"{where}: bounds")
            bounds[self._gate_index(source, target, where)] = own
        return bounds

    def _diagrams(self, dt: float) -> list[list[float]]:
        """For each region: the shared [mfd], with any changes that a [[region]] makes."""
        shared = self.document.get("mfd", read_toml(PAPER_NETWORK)["mfd"])
        as_table(shared, "[mfd]", MFD_KEYS, MFD_KEYS)
        changes = {
            entry.regions[0]: entry for entry in self._entries("region", ["id"], (), MFD_KEYS)
        }
        diagrams = []
        for region in range(self.region_count):
            if region in changes:
                entry = changes[region]
                diagrams.append(_read_diagram({**shared, **entry.values}, entry.where, dt))
            else:
                diagrams.append(_read_diagram(shared, "[mfd]", dt))
        return diagrams

    def _route_shares(self) -> list[list[float]]:
        """(gates, destinations): the share of a region's traffic for there that takes the gate."""
        sources, targets = np.array(self.gates).T
        # By default, traffic divides evenly among the gates that bring it nearer.
        shares = (self.hops[targets] < self.hops[sources]).astype(float)
        for region in range(self.region_count):
            exits = sources == region
            shares[exits] /= shares[exits].sum(0).clip(min=1)

        routes = self._entries("route", ["from", "to"], ["via", "shares"])
        for where, values, (origin, destination) in routes:
            via = [self._region(item, where) for item in as_list(values["via"], f"{where}: via")]
            via_shares = as_floats(values["shares"], f"{where}: shares", 1, len(via))
            total = sum(via_shares)
            if origin == destination:
                raise TrainError(f"{where}: traffic in its destination takes no route")
            if not math.isclose(total, 1, abs_tol=SHARE_SUM_TOLERANCE):
                raise TrainError(f"{where}: the shares sum to {total:g}, not 1")
            shares[sources == origin, destination] = 0
            for region, share in zip(via, via_shares, strict=True):
                shares[self._gate_index(origin, region, where), destination] += share / total
        self._check_routes_arrive(shares)
        return shares.tolist()

    def _check_routes_arrive(self, shares: np.ndarray) -> None:
        """Refuse routes that lead some region's traffic round a loop with no way out."""
        sources, targets = np.array(self.gates).T
        for destination in range(self.region_count):
            used = np.zeros_like(self.adjacent)
            used[sources, targets] = shares[:, destination] > 0
            trapped = np.flatnonzero(np.isinf(shortest_path(used)[:, destination]))
            if len(trapped):
                raise TrainError(
                    f"[[route]]: traffic from {trapped[0]} to {destination} goes round for ever"
                )

    def _start(self, where: str, table: Any, inherited: Mapping[str, Any]) -> list[Any]:
        """(regions, destinations, 2): the mean and deviation of each cell's vehicles at the start.

        A key that `table` lacks is taken from `inherited`.
        """
        required = [] if inherited else ["vehicles"]
        values = {**inherited, **as_table(table, where, START_KEYS, required)}
        usual = as_floats(values["vehicles"], f"{where} vehicles", MAX_VEHICLES, 2)
        cells = np.tile(usual, (self.region_count, self.region_count, 1))
        for cell in as_list(values.get("hot_cells", []), f"{where} hot_cells"):
            hot = as_floats(values.get("hot_vehicles"), f"{where} hot_vehicles", MAX_VEHICLES, 2)
            cells[self._region_pair(cell, f"{where} hot_cells")] = hot
        return cells.tolist()

    def _demand(self, sample_times: np.ndarray) -> list[Any]:
        """For each [[demand]]: [origin, destination, the vehicles/s at each of `sample_times`]."""
        demand = []
        entries = self._entries("demand", ["from", "to"], ["times", "rates"])
        for where, values, (origin, destination) in entries:
            times = as_floats(values["times"], f"{where}: times", MAX_DEMAND_TIME)
            rates = as_floats(values["rates"], f"{where}: rates", MAX_DEMAND_RATE, len(times))
            times_rise = all(earlier < later for earlier, later in pairwise(times))
            if not times or not times_rise:
                raise TrainError(f"{where}: times must rise, not {values['times']!r}")
            demand.append([origin, destination, np.interp(sample_times, times, rates).tolist()])
        return demand


def read(path: Path = PAPER_NETWORK) -> dict[str, Any]:
    """Read a network as plain JSON values, which checkpoints and bundles store.

    Returns:
        A dictionary with these keys:

        - `regions`, `dt` (s) and `steps`.
        - `gates` and `gate_bounds`: [source, target] and [low, high] for each gate.
        - `mfd`: [a, b, c, jam] for each region.
        - `shares`: (gates, destinations), how a region's traffic divides among its gates.
        - `initial` and `out_of_distribution`: (regions, destinations, 2), the mean and standard
          deviation of each cell at the start.
        - `demand`: [origin, destination, vehicles/s at each step] for each pair that has any.

    Raises:
        TrainError: The file is not a valid network. The message names the entry.
    """
    document = read_toml(path)
    try:
        return _Reader(document).read()
    except TrainError as error:
        raise TrainError(f"{path}: {error}") from None
