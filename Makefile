GO ?= go
export CGO_ENABLED = 0

.PHONY: build demo test lint simulate soak fuzz generate clean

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

FUZZTIME ?= 10s
fuzz:
	GO=$(GO) .ci/fuzz $(FUZZTIME)

# Needs clang and llvm-strip. Its output is committed.
generate:
	$(GO) generate ./bpf

clean:
	rm -rf bin dist
