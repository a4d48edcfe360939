GO ?= go
export CGO_ENABLED = 0

SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
# SYSTEMD_OFFLINE keeps the package from starting its own service now.
install = { $(SUDO) apt-get update -qq && $(SUDO) env SYSTEMD_OFFLINE=1 apt-get install -y -qq $(1); }

.PHONY: build demo test lint simulate soak bench bench-peers fuzz generate clean

build:
	$(GO) build -o bin/tommy ./cmd/tommy

demo: build
	bin/tommy demo

test:
	$(GO) test ./...

lint:
	$(GO) vet ./...
	golangci-lint run

simulate:
	$(GO) test ./internal/systemtest -seeds 20000 -timeout 0

# About two minutes, and up to 8 GB in the temporary folder.
soak: build
	$(GO) run ./bench/soak

bench: build
	bin/tommy bench

bench-peers: build
	@command -v nats-server >/dev/null || test -x /usr/sbin/nats-server || $(call install,nats-server)
	$(GO) run ./bench/peers

FUZZTIME ?= 10s
fuzz:
	GO=$(GO) .ci/fuzz $(FUZZTIME)

# Needs clang and llvm-strip. Its output is committed.
generate:
	$(GO) generate ./bpf

clean:
	rm -rf bin dist
