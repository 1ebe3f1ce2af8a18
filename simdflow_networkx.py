"""Tells NetworkX what simdflow's back end can do. Every `import networkx` runs this, so it imports nothing."""

FUNCTIONS = (
    "capacity_scaling",
    "max_flow_min_cost",
    "maximum_flow",
    "maximum_flow_value",
    "min_cost_flow",
    "min_cost_flow_cost",
    "minimum_cut",
    "minimum_cut_value",
    "minimum_weight_full_matching",
    "network_simplex",
)


def get_info() -> dict[str, object]:
    return {
        "backend_name": "simdflow",
        "project": "simdflow",
        "package": "simdflow",
        "short_summary": "Compiled flows, cuts and matchings, each proved optimal.",
        "functions": {name: {} for name in FUNCTIONS},
    }
