IMAGE ?= slotwise:dev
# Most tests wait for other processes, so more of them run at once than there are cores.
TEST_THREADS ?= 4
FUZZ_SECONDS ?= 60
SEEDS ?= 0..1000

.PHONY: run build test sim loom check-unsafe interop e2e bench fuzz image lint

run:
	cargo build --release --locked -p slotwise-node -p slotwise-operator
	exec "$${CARGO_TARGET_DIR:-target}/release/slotwise-operator" local examples/cluster.yaml $(ARGS)

build:
	cargo build --locked --workspace --all-targets

test: build loom
	cargo test --locked --workspace --lib --test memory --test node --test seeds -- --test-threads $(TEST_THREADS) $(ARGS)

sim:
	cargo run --locked --profile sim -p slotwise-sim -- $(SEEDS) $(ARGS)

loom:
	cargo test --locked --manifest-path tests/loom/Cargo.toml

check-unsafe:
	tests/check-unsafe.sh

interop: build
	cargo test --locked --workspace --test interop -- --test-threads $(TEST_THREADS) $(ARGS)

e2e:
	cargo test --locked --workspace --test e2e -- --test-threads 1 $(ARGS)

bench:
	cargo build --release --locked -p slotwise-node -p slotwise-tests
	"$${CARGO_TARGET_DIR:-target}/release/bench" $(ARGS)
	$(if $(ARGS),,cargo bench --locked -p slotwise-node -p slotwise-tests --bench threads)
	$(if $(ARGS),,cargo run --release --locked -p slotwise-cluster --features harness --example scale 10 100)

fuzz:
	cp Cargo.lock fuzz/
	targets=$$(cargo fuzz list) && for target in $(or $(ARGS),$$targets); do \
		cargo fuzz run --dev --sanitizer none $$target -- -max_total_time=$(FUZZ_SECONDS) -timeout=30 || exit; \
	done

image:
	docker build --tag $(IMAGE) .

lint:
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo fmt --manifest-path tests/loom/Cargo.toml --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	@# As it is released: without the simulation, the runtime's names are those of std and tokio.
	cargo clippy --locked -p slotwise-node -- --deny warnings \
		$(foreach kind,types methods macros,--allow clippy::disallowed_$(kind))
	helm lint --strict charts/slotwise --set podMonitor.enabled=true,prometheusRule.enabled=true
	promtool test rules tests/alerts.yaml
	hadolint Dockerfile
	cd tests/clients && ruff check . && ruff format --check . && mypy && npm run lint
