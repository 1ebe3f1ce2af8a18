"""Every size and ratio at which the default solve changes its method or its form.

The plan and the reductions read these, and no answer depends on them for its correctness. Each says where it came from.
The benchmarks that are named are in `bench/`, and tests/solver/plans.txt has the plan on both sides of each value.
"""

# Linear flows on the host. bench/race.py and bench/linear.py time each method beside `auto`.

SMALL_FLOW_ARCS = 1 << 14
SMALL_BATCHED_FLOW_ARCS = 1 << 15
"""Up to these sizes one compiled call tries the simplex method. A batch's members start from each other's bases."""
RESUMED_FLOW_ARCS = 1 << 17
"""Up to this size it tries too if the start holds a flow, whose basis is often a few pivots from the optimum."""
SMALL_CUT_ARCS = 1 << 14
"""Up to this size one compiled call tries shortest augmenting paths on a max flow."""
SIMPLEX_ARCS = 4096
"""Up to this many arcs, the simplex method ends before any other has repaid its set-up."""
SPARSE_DEGREE = 4
"""Arcs for each node. Up to this, as on grids and road maps, paths are long, and the simplex method's cycles short."""
HEAD_START = 3e6
HEAD_START_AN_ARC = 150
"""The counted work of a race's first entrant before the second starts. No method ends much sooner than this."""
UNITS_HEAD_START_AN_ARC = 300
"""The same for shortest paths, which give up by themselves. They unwrap a phase in about 200."""
PATH_UNITS = 4
"""Shortest paths go first if a source or an arc takes at most so many units, as in tracking and unwrapping."""
WARM_STEPS_WITH_GAINS = 240
"""The alternating steps before the simplex method. On `gains_linear` they leave it a few thousand pivots."""

# Curved costs. bench/convex.py and bench/gains.py time each method.

SMALL_QUADRATIC_ARCS = 4096
"""Up to this size one compiled call tries Newton's method on quadratic costs."""
PRIMAL_ARCS = 500
"""Up to this many arcs the primal Newton method is quick. It takes seconds at 2,000."""
INTERIOR_ARCS = 500
"""Up to this many arcs, the first-order methods end sooner on a CPU than the interior method."""
SHORT_PATH_NODES = 1000
"""Up to this many nodes, no path is long enough to slow a method on the prices."""
CURVATURE_SPREAD = 1000
"""The greatest ratio of curvatures for which Newton's method on the prices goes first."""
NEWTON_STEPS = 64
"""Its budget before the interior method takes over. `quadratic_random` takes about 35."""
ALTERNATING_STEPS = 800
"""The same budget on a device, where the alternating step goes first. `quadratic_random` takes about 400."""
SHARPEST_ENTROPY = 2e-4
"""The entropy weight, as a share of the costs' spread, under which Newton's method beats Sinkhorn's."""
FACTOR_WORK = 160_000
"""With several commodities: the products for each flow at which a factor costs what first-order steps do."""
PATHS_HEAD_START = 2e7
PATHS_HEAD_START_A_FLOW = 2000
"""Path generation's head start, which is under a quarter of the interior method's work. It gives a vertex."""

# Transport. bench/transport.py and bench/scale.py time these routes.

SMALL_TRANSPORT_NODES = 1600
SMALL_ENTROPIC_CELLS = 1 << 18
"""Up to these sizes, one compiled call solves and proves a dense problem with linear costs, or with entropy."""
SMALL_PAIRED_ROWS = 64
"""In a batch with equal masses, larger members are solved sooner as assignments."""
SIMPLEX_TRANSPORT_NODES = 2000
"""Past this many nodes, ε-relaxation goes before the simplex method."""
UNLISTED_ARCS = 20_000
"""Up to this many arcs, the host solves on all of them, and keeps no list of candidates."""
CANDIDATES = 12
"""The arcs of each node that column generation starts with."""
CACHED_NODES = 1 << 17
"""Past this many nodes the prices leave the cache, so the interior method solves short lists of candidates."""
COLD_LISTED_ARCS = 1 << 20
"""With no prices to start from, column generation on a device pays only past this many arcs."""

# Point clouds. bench/clouds.py times these routes.

STORED_CLOUD_CELLS = 1 << 24
"""The host may store a point cloud's costs up to this many pairs, which is 128 MB."""
BOXED_AXES = 5
"""In up to so many dimensions, a search that skips boxes is quicker than matrix products over all pairs."""
DIFFERENCED_AXES = 16
"""In up to so many dimensions, stored distances come from differences. In more they come from matrix products."""
HOSTED_POINTS = 1 << 13
"""A device leaves the levels of up to so many points to the host, which solves them in a few milliseconds."""
SWEPT_AXES = 32
"""In more dimensions, an entropic sweep over a stored kernel is quicker than one that works out the distances."""

# Assignment. bench/assignment.py and bench/device.py time these routes.

SLOT_CELLS = 1 << 20
"""Columns that take several rows are repeated until the matrix has so many cells. Then it is solved as transport."""
DEVICE_PATHS_ROWS = 256
"""On a device, one thread block finds the shortest paths of a matrix with up to so many rows or columns."""
STRAGGLERS = 16
"""The bidders that a device's auction leaves to the host. On an H100, 4 take up to 1.5 times as long, and 64 up to
2.8 times."""
HOSTED_MATRICES = 4
"""A larger batch runs the ends of its auctions side by side on the device, where the host would take them in turn."""


# Batches. bench/interfaces.py and bench/device.py time these routes.

JOINED_ARCS_ON_HOST = 1 << 11
JOINED_ARCS_ON_DEVICE = 1 << 18
"""Members of up to so many arcs are solved as one network. A larger one repays the fixed cost of its own solve."""
UNION_ARCS = 1 << 26
"""The most arcs in such a network, which takes several hundred bytes for each."""
