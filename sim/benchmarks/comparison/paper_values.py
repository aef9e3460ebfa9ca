"""The values of Le, Tumu and Mangharam (arXiv:2604.01539), to show beside ours.

Their times are from an RTX 4090. The car's errors are computed from the trajectories that they
publish, and are for Spielberg.
"""

# By system and case: each figure's heading and format, then the paper's rows in that order.
COLUMNS = {
    "vehicle": {
        "lap_time_s": ("Lap (s)", ".2f"),
        "error_median_cm": ("Median error (cm)", ".2f"),
        "error_p95_cm": ("p95 (cm)", ".2f"),
        "error_max_cm": ("Max (cm)", ".2f"),
    },
    "quadruped": {
        "success": ("Success", "d"),
        "failure": ("Failure", "d"),
        "timeout": ("Timeout", "d"),
        "velocity_error": ("Velocity error (m/s)", ".3f"),
        "tilt_error_deg": ("Tilt (°)", ".2f"),
    },
    "traffic": {
        "vehicles_left": ("Vehicles left", ",.0f"),
        "vehicle_hours": ("Total vehicle hours", ",.0f"),
    },
}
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
