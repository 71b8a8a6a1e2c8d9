SHELL := bash
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export TORCHMLIP_PEER ?= $(HOME)/.cache/torchmlip/mace
TORCHFORCE_VENV ?= $(HOME)/.cache/torchmlip/torchforce
# Ninja would start two more, and the large files then compile more slowly.
export CMAKE_BUILD_PARALLEL_LEVEL ?= $(shell OMP_NUM_THREADS= nproc)
export PATH := $(BIN):$(PATH)

CPP := $(shell find benchmarks cpp pair_style tests -name '*.cpp' -o -name '*.h' -o -name '*.cu')
BUILD_REQUIRES := import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["build-system"]["requires"], sep="\n")

BUILD_MANUAL := NO_MKDOCS_2_WARNING=1 "$(BIN)/mkdocs" build --strict
TEST_EXTRAS := all,dev
WORKERS := --numprocesses auto --maxprocesses 4
TEST_MODELS := $(abspath build/test-models)
PYTEST := OMP_NUM_THREADS=1 TORCHMLIP_TEST_MODELS="$(TEST_MODELS)" \
	"$(BIN)/pytest" $(WORKERS) --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all test-extended test-installs test-torchforce torchforce-packages \
	torchforce-install clean-test-models lint format docs install wheel bench peer clean

demo: $(VENV)/$(if $(wildcard $(VENV)/installed),installed,installed-for-demo)
	bash examples/silicon/demo.sh runs/demo

test: lint clean-test-models
	$(PYTEST) -m "not extended"

test-all: test test-extended test-torchforce

test-extended: install peer clean-test-models
	$(PYTEST) -m extended

# The tests export each model once for a whole run of make.
clean-test-models:
	rm -rf "$(TEST_MODELS)"

# Before a release: each way to install, other builds of LAMMPS, Arm, and two hosts.
test-installs: wheel
	OMP_NUM_THREADS=1 "$(BIN)/pytest" $(filter-out %/conftest.py,$(wildcard tests/elsewhere/*.py))

wheel: install
	"$(BIN)/python" tools/build_wheel.py

# The one set of wheels in which openmm-torch works. It is also the oldest torch that we support.
torchforce-packages:
	test -x "$(TORCHFORCE_VENV)/bin/pip" || $(PYTHON) -m venv "$(TORCHFORCE_VENV)"
	"$(TORCHFORCE_VENV)/bin/pip" install --quiet --no-compile torch==2.9.1 openmm==8.5.2 \
		openmmtorch==1.5 scikit-build-core pybind11 cmake ninja pytest pytest-xdist hypothesis

# This also tests a build without the CUDA kernels. After `make install`, ccache has the engine.
torchforce-install: torchforce-packages
	PATH="$(TORCHFORCE_VENV)/bin:$$PATH" pip install --quiet --no-build-isolation --no-cache-dir \
		--config-settings cmake.define.MLIP_CUDA=OFF .
	"$(TORCHFORCE_VENV)/bin/python" -c "import torch, openmmtorch"

test-torchforce: torchforce-install
	OMP_NUM_THREADS=1 "$(TORCHFORCE_VENV)/bin/pytest" $(WORKERS) -m "not variant" \
		tests/engines/test_openmm.py tests/engines/test_torchforce_file.py \
		tests/engines/test_trained_region.py::test_openmm \
		tests/physics/test_same_everywhere.py::test_openmm_equals_ase \
		tests/physics/test_same_everywhere.py::test_many_steps_under_torchforce

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/clang-format" --dry-run --Werror $(CPP)
	$(BUILD_MANUAL)

format: install
	"$(BIN)/ruff" check --fix-only .
	"$(BIN)/ruff" format .
	"$(BIN)/clang-format" -i $(CPP)

docs: install
	"$(BIN)/python" docs/tools/write_configuration.py
	"$(BIN)/python" docs/tools/draw_figures.py
	$(BUILD_MANUAL)
	@echo "The manual is build/manual/index.html"

bench: install peer
	"$(BIN)/python" benchmarks/speed.py
	"$(BIN)/python" benchmarks/engine.py
	"$(BIN)/python" benchmarks/error_and_time.py $(if $(CONDA_PEERS),--conda "$(CONDA_PEERS)")
	"$(BIN)/python" benchmarks/pretrained.py --only speed
	"$(BIN)/python" benchmarks/references.py
	"$(BIN)/python" benchmarks/gemnet.py
	"$(BIN)/python" benchmarks/pair_style.py
	"$(BIN)/python" benchmarks/data_memory.py
	"$(BIN)/python" benchmarks/start_up.py
	"$(BIN)/python" benchmarks/threads.py
	"$(BIN)/python" benchmarks/gpu_step.py --all
	"$(BIN)/python" benchmarks/gpu_kernels.py --all

# mace-torch and sevenn, for the benchmarks and the importers' tests. mace-torch needs an older e3nn
# than we and sevenn do, so sevenn's goes into a folder of its own, which comes first on its path.
peer:
	test -x "$(TORCHMLIP_PEER)/bin/pip" || $(PYTHON) -m venv "$(TORCHMLIP_PEER)"
	"$(TORCHMLIP_PEER)/bin/pip" install --quiet torch==2.13.0 mace-torch==0.3.17 \
		braceexpand scikit-learn torch_geometric
	test -d "$(TORCHMLIP_PEER)/sevenn" || "$(TORCHMLIP_PEER)/bin/pip" install --quiet --no-deps \
		--target "$(TORCHMLIP_PEER)/sevenn" sevenn==0.13.0 e3nn==0.6.0

install: $(VENV)/installed

# The build tools stay in the environment, so a change to the C++ recompiles only what it touches.
$(VENV)/build-tools: pyproject.toml
	@echo "Fetching torch and the build tools into $(VENV)"
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv "$(VENV)"
	@"$(BIN)/python" -c '$(BUILD_REQUIRES)' > "$@.txt"
	"$(BIN)/pip" install --quiet --no-compile cmake ninja --requirement "$@.txt"
	touch "$@"

# Takes the extras, and ON or OFF for the CUDA kernels. Of pip's log it shows the compiler's progress.
define install_editable
@echo "Compiling the kernels and the LAMMPS plugin. The first time takes a few minutes."
@set -o pipefail; "$(BIN)/pip" install --verbose --no-compile --no-build-isolation --editable ".[$1]" \
	--config-settings build-dir=build --config-settings cmake.define.MLIP_CUDA=$2 2>&1 \
	| tee "$@.log" | sed -unE 's|^ *(\[[0-9]+/[0-9]+\] )(.*/)?|  \1|p; s|^(Installing) collected.*|\1 the packages|p' \
	|| { tail -n 60 "$@.log"; echo "The install failed. Its whole log is $@.log"; exit 1; }
@touch "$@"
endef
BUILT_FROM := $(VENV)/build-tools CMakeLists.txt $(wildcard cmake/*.*) $(CPP)

$(VENV)/installed: $(BUILT_FROM)
	$(call install_editable,$(TEST_EXTRAS),ON)

# The demo needs no tools for tests, and CUDA kernels only where there is a GPU.
$(VENV)/installed-for-demo: $(BUILT_FROM)
	$(call install_editable,all,$(if $(shell command -v nvidia-smi),ON,OFF))

clean:
	rm -rf build "$(VENV)/installed" "$(VENV)/installed-for-demo"
