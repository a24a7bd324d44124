# These run the tools in .venv, which are the ones that .ci/run installs. CONTRIBUTING.md has the set-up.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: layers
        name: imports point down the layers
        entry: .venv/bin/lint-imports
        language: system
        files: ^(jaxbridge/|pyproject\.toml$)
        pass_filenames: false
