"""The results of the Step-MPPI paper (Le, Tumu and Mangharam, arXiv:2604.01539), for the tables.

Their times are from an RTX 4090. The car's errors are computed from the trajectories that they
publish, and are for Spielberg.
"""

from typing import NamedTuple


class Column(NamedTuple):
    """How a table shows one metric."""

    heading: str
    number_format: str  # of our own values, as for `format`


# By system, the column of each metric. The keys are the metrics' names in our results.
COLUMNS = {
    "vehicle": {
        "lap_time_s": Column("Lap (s)", ".2f"),
        "error_median_cm": Column("Median error (cm)", ".2f"),
        "error_p95_cm": Column("p95 (cm)", ".2f"),
        "error_max_cm": Column("Max (cm)", ".2f"),
    },
    "quadruped": {
        "success": Column("Success", "d"),
        "failure": Column("Failure", "d"),
        "timeout": Column("Timeout", "d"),
        "velocity_error": Column("Velocity error (m/s)", ".3f"),
        "tilt_error_deg": Column("Tilt (°)", ".2f"),
    },
    "traffic": {
        "vehicles_left": Column("Vehicles left", ",.0f"),
        "vehicle_hours": Column("Total vehicle hours", ",.0f"),
    },
}
# By system, case and method: the paper's value for each of the COLUMNS, and then its time for one
# step in microseconds. An empty cell is one that we have no value of theirs for.
ROWS = {
    "vehicle": {
        "paper": {
            "Step-MPPI": ["34.16", "4.3", "15.9", "20.1", "7,500"],
            "DPC": ["34.31", "11.2", "29.8", "37.8", "2,900"],
            "MPPI": ["34.58", "58.5", "100.5", "128.2", "16,500"],
        }
    },
    "quadruped": {
        "paper": {
            "Step-MPPI": ["100", "0", "0", "", "", "4,300"],
            "DPC": ["95", "4", "1", "", "", "3,800"],
            "MPPI": ["83", "17", "0", "", "", "15,100"],
        }
    },
    "traffic": {
        "paper": {
            "Step-MPPI": ["157 ± 10", "10,490 ± 230", "153"],
            "DPC": ["133 ± 15", "11,183 ± 394", "75"],
            "MPPI": ["10,533 ± 238", "18,907 ± 322", "317"],
            "all gates open": ["10,328 ± 206", "17,859 ± 289", ""],
        },
        "heavy": {
            "Step-MPPI": ["687 ± 130", "17,514 ± 791", "153"],
            "DPC": ["9,782 ± 1,326", "21,949 ± 755", "75"],
            "MPPI": ["13,906 ± 318", "25,844 ± 591", "317"],
            "all gates open": ["13,698 ± 327", "24,145 ± 532", ""],
        },
    },
}
