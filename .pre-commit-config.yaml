# The checks of .ci/run that take seconds, with the tools in .venv.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: scripts/lint
        language: script
        types_or: [python, pyi, toml]
        pass_filenames: false
