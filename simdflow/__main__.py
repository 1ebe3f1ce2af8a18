from simdflow.cli import launch

launch()
