GO ?= go
export CGO_ENABLED = 0

.PHONY: build demo test lint fuzz generate clean

build:
	$(GO) build -o bin/tommy ./cmd/tommy

demo: build
	bin/tommy demo

test:
	$(GO) test ./...

lint:
	$(GO) vet ./...
	golangci-lint run

FUZZTIME ?= 10s
fuzz:
	GO=$(GO) .ci/fuzz $(FUZZTIME)

# Needs clang and llvm-strip. Its output is committed.
generate:
	$(GO) generate ./bpf

clean:
	rm -rf bin dist
