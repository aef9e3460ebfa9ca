"""`python -m sim.traffic`: compare a controller's gates with leaving all the gates open.

Both meet the same random initial states: some like those of training, and some unlike them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from runtime.arguments import between
from runtime.errors import run_command

from .. import command_line
from .plant import Network

# Each case's name in the report, and the section of the network file that its states come from.
CASES = {"in_distribution": "initial", "out_of_distribution": "out_of_distribution"}

Statistics = dict[str, dict[str, float]]  # the mean and the deviation of each metric


def _statistics(metrics: Mapping[str, np.ndarray]) -> Statistics:
    return {
        name: {"mean": float(values.mean()), "deviation": float(values.std())}
        for name, values in metrics.items()
    }


def _table_row(case: str, method: str, statistics: Statistics) -> str:
    cells = [
        f"{metric['mean']:10,.0f} +- {metric['deviation']:<6,.0f}" for metric in statistics.values()
    ]
    return f"{case:21} {method:11} {' '.join(cells)}".replace("_", " ")


def main() -> int:
    parser = command_line.make_parser(
        "traffic", "Compare a bundle's gates with leaving them all open."
    )
    parser.add_argument("--episodes", type=between(1, 10_000), default=100, help="default: 100")
    arguments = parser.parse_args()
    # Imported here, so that `run_command` can explain a missing matplotlib.
    from ..report import traffic_picture

    bundle = command_line.bundle_for("traffic", arguments.bundle)
    controller = command_line.controller_for(bundle, arguments)
    network = Network(bundle.manifest["details"]["network"])
    report: dict[str, Any] = {
        "episodes": arguments.episodes,
        "backend": controller.backend,
        "lookahead": controller.lookahead,
    }
    lines = [f"{'':33} {'vehicles left':>20} {'total vehicle hours':>20}"]
    histories = {}
    for case, section in CASES.items():
        initial_states = network.starts(section, arguments.episodes, arguments.seed)
        histories[case] = {
            "open_gates": network.run(initial_states, None),
            "controller": network.run(initial_states, controller),
        }
        report[case] = {}
        for method, history in histories[case].items():
            statistics = _statistics(network.measure(history))
            report[case][method] = statistics
            lines.append(_table_row(case, method, statistics))

    arguments.out.mkdir(parents=True, exist_ok=True)
    picture = arguments.out / "accumulation.png"
    traffic_picture.draw(histories, network.dt).savefig(picture, dpi=110)
    report["picture"] = str(picture)
    command_line.print_result(arguments, report, [*lines, f"Picture: {picture}"])
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
