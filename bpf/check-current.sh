#!/bin/sh
# Fails if the committed bpf2go output is not what the source compiles to. It changes nothing.
# The bytes depend on the compiler: use clang 14, named by BPF2GO_CC if it is not "clang".
set -eu
cd "$(dirname "$0")"

# The go tool ignores a folder with a leading underscore, unless asked for it.
fresh=$(mktemp -d _fresh.XXXXXX)
trap 'rm -rf "$fresh"' EXIT
cp program.go ./*.c ./*.h "$fresh"
(cd "$fresh" && go generate program.go)

for file in steer_bpfel.go steer_bpfel.o; do
	if ! cmp -s "$file" "$fresh/$file"; then
		echo "bpf/$file is stale: run 'go generate ./bpf' with clang 14 and commit the result" >&2
		exit 1
	fi
done
