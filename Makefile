PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
INSTALL := $(RUN) -m pip install --quiet --constraint constraints.txt
# Through the environment, so that a path with spaces or quotes stays one word.
export TRACK BORDERS MAP

.PHONY: demo test quick lint docs setup

ifneq ($(value MAP),)
# With a map, TRACK only chooses the loop. Each run replaces the line, like the rest of its report.
LINE := reports/demo/raceline/line.csv
DRIVEN = --track $(LINE) --borders "$$(test -f $(LINE).map.yaml && echo $(LINE).map.yaml || echo "$$MAP")"
else
DRIVEN = $${TRACK:+--track "$$TRACK"} $${BORDERS:+--borders "$$BORDERS"}
endif

demo: $(VENV)/.train
	@# A bad track should fail now, not after the training.
	@test -z "$$MAP" || test -z "$$BORDERS" || { echo "error: give MAP or BORDERS, not both" >&2; exit 1; }
	@test -z "$$TRACK" || $(RUN) -m runtime.vehicle "$$TRACK" $${BORDERS:+--borders "$$BORDERS"}
	@test -z "$$MAP" || { test "$$MAP" -ef $(LINE).map.yaml || rm -f $(LINE).map.yaml; $(RUN) -m sim.raceline "$$MAP" $${TRACK:+--centreline "$$TRACK"} --out $(LINE) --force; }
	$(RUN) -m train.vehicle --config examples/demo.toml --out runs/demo $(if $(wildcard runs/demo/checkpoint.json),--resume)
	$(RUN) -m export runs/demo --target cpu --out bundles/demo
	$(RUN) -m sim.vehicle bundles/demo --out reports/demo $(DRIVEN)

test: $(VENV)/.dev
	$(RUN) -m pytest --numprocesses 2 --dist worksteal $(ARGS)

quick: $(VENV)/.dev
	$(RUN) -m pytest --numprocesses 2 --dist worksteal -m "not slow" $(ARGS)

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build --strict

lint: $(VENV)/.dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports

setup: $(VENV)/.dev

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.train: pyproject.toml constraints.txt | $(RUN)
	$(INSTALL) --editable '.[train,onnxruntime]'
	touch $@

$(VENV)/.dev: $(VENV)/.train
	$(INSTALL) --editable '.[dev]'
	$(INSTALL) --editable '.[ros-test]' || echo "ROS has no wheels for this platform: its tests will skip."
	touch $@
