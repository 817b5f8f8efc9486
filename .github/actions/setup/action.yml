name: Set up tollbook
description: Install tollbook into .venv, where Pulumi.yaml expects it, and the official Pulumi release.
runs:
  using: composite
  steps:
    - uses: actions/setup-python@v6
      with:
        python-version: "3.11"
    - uses: pulumi/actions@v7
      with:
        pulumi-version: 3.277.0
    - name: Install tollbook
      shell: bash
      run: |
        if [ -f requirements.txt ]; then
          python -m venv .venv
          .venv/bin/pip install --quiet -r requirements.txt
        else
          make setup
        fi
        echo "$PWD/.venv/bin" >> "$GITHUB_PATH"
