site_name: jopt
site_description: Optimization solvers in JAX that jit, vmap and differentiate

nav:
  - jopt: index.md
  - Guide:
      - solvers.md
      - derivatives.md
      - batches.md
      - statuses.md
      - scipy.md
      - migrating.md
      - own-solver.md
  - Problems:
      - minimization.md
      - constraints.md
      - nonsmooth.md
      - fitting.md
      - roots.md
      - complex.md
      - programs.md
      - sparse.md
      - integer.md
      - cones.md
  - files.md
  - benchmarks.md
  - architecture.md
  - reference.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            # The members that are public; the others serve the package's own solvers.
            filters:
              - "^[A-Z]"
              - "^(from_scipy|from_dense|from_bcoo|with_data|success|message|dense|standard_form|dual|convergence|iterates|polygon|pack|unpack)$"
