PYTHON ?= python3
BIN := .venv/bin
DEMO := demo-output
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo demo-raw test test-accuracy lint bench accuracy test-container test-slurm examples pins

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-for-tests: .venv/installed
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

demo: .venv/installed
	$(BIN)/mcbts bids_examples/brain $(DEMO)/brain participant
	$(BIN)/mcbts bids_examples/brain $(DEMO)/brain group
	$(BIN)/mcbts bids_examples/knee $(DEMO)/knee participant --derivatives bids_examples/knee/derivatives/cartilage
	$(BIN)/mcbts bids_examples/knee $(DEMO)/knee group
	@echo "The maps of these simulated examples are in $(DEMO)/. Open the reports in a browser:"
	@ls $(DEMO)/*/*.html

# A breathing head at 4.6 mm, from the sequence to the report. The phantom stands in for a scanner.
demo-raw: .venv/installed
	rm -rf $(DEMO)/raw
	$(BIN)/mcbts-tools sequence $(DEMO)/raw/sequence --protocol brain-fast --matrix 56 48 40 --calibration 16
	$(BIN)/mcbts-tools phantom $(DEMO)/raw/scan --sequence $(DEMO)/raw/sequence --coils 12 --effects all --breathing --noise 0.0009
	$(BIN)/mcbts-tools import $(DEMO)/raw/scan $(DEMO)/raw/bids --participant-label 01 --sequence $(DEMO)/raw/sequence
	$(BIN)/mcbts $(DEMO)/raw/bids $(DEMO)/raw/maps participant
	@echo "Open the report of this simulated scan in a browser: $(DEMO)/raw/maps/sub-01.html"

test: .venv/installed-for-tests
	$(PYTEST) -m "not accuracy"

test-accuracy: .venv/installed-for-tests
	$(PYTEST) -m accuracy

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/installed
	$(BIN)/python -m benchmarks.fits
	$(BIN)/python -m benchmarks.spectra
	$(BIN)/python -m benchmarks.sequence
	$(BIN)/python -m benchmarks.whole_subject --first-run
	$(BIN)/python -m benchmarks.registration
	$(BIN)/python -m benchmarks.large_study
	$(BIN)/python -m benchmarks.reconstruction

accuracy: .venv/installed
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.scanner_phantom
	$(BIN)/python -m benchmarks.living
	$(BIN)/python -m benchmarks.raw_chain --matrix 64 56 44 --coils 16
	$(BIN)/python -m benchmarks.brain_fast --matrix 64 56 44 --coils 16

test-container:
	tests/system/container.sh

test-slurm: .venv/installed
	tests/system/slurm.sh $(BIN)

# Each version of the examples stays in history, so remake them only for a good reason.
examples: .venv/installed
	rm -rf bids_examples/brain bids_examples/knee
	$(BIN)/mcbts-tools phantom bids_examples/brain --subjects 2 --resolution 4.6
	$(BIN)/mcbts-tools phantom bids_examples/knee --anatomy knee --resolution 1.4 1.4 3.6

pins:
	python3.11 -m venv --clear .venv-pins
	.venv-pins/bin/pip install --quiet .
	sed -i '2,$$d' container/requirements.txt
	.venv-pins/bin/pip freeze --exclude mcbts >> container/requirements.txt
