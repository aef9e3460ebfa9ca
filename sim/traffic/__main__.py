from runtime.arguments import between
from runtime.errors import run_command

from .. import command_line
from .plant import Network

CASES = {"in_distribution": "initial", "out_of_distribution": "out_of_distribution"}


def main() -> int:
    parser = command_line.parser("traffic", "Compare a bundle's gates with leaving them all open.")
    parser.add_argument("--episodes", type=between(1, 10_000), default=100, help="default: 100")
    arguments = parser.parse_args()
    from ..report import traffic_picture

    bundle = command_line.bundle_for("traffic", arguments.bundle)
    controller = command_line.controller_for(bundle, arguments)
    network = Network(bundle.manifest["details"]["network"])
    report = {"episodes": arguments.episodes, "backend": controller.backend}
    report["lookahead"] = controller.lookahead
    lines = [f"{'':33} {'vehicles left':>20} {'total vehicle hours':>20}"]
    histories = {}
    for case, kind in CASES.items():
        cells = network.starts(kind, arguments.episodes, arguments.seed)
        histories[case] = {
            "open_gates": network.run(cells, None),
            "controller": network.run(cells, controller),
        }
        report[case] = {}
        for name, history in histories[case].items():
            report[case][name] = figures = {
                key: {"mean": float(values.mean()), "deviation": float(values.std())}
                for key, values in network.measure(history).items()
            }
            columns = [
                "{mean:10,.0f} +- {deviation:<6,.0f}".format(**one) for one in figures.values()
            ]
            lines.append(f"{case:21} {name:11} {' '.join(columns)}".replace("_", " "))
    arguments.out.mkdir(parents=True, exist_ok=True)
    report["picture"] = str(arguments.out / "accumulation.png")
    traffic_picture.draw(histories, network.dt).savefig(report["picture"], dpi=110)
    command_line.finish(arguments, report, [*lines, f"Picture: {report['picture']}"])
    return 0


if __name__ == "__main__":
    run_command(main, "train,onnxruntime")
