version: "2"
run:
  build-tags: [compat, manual]
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, misspell, nilerr, unconvert, usestdlibvars]
  exclusions:
    generated: strict
    presets: [std-error-handling]
  settings:
    # What each layer may import from the rest of the project; docs/architecture.md has the picture.
    # Tests, bench/ and internal/lab may import anything.
    depguard:
      rules:
        core:
          files: ["${base-path}/core/**", "${base-path}/bpf/**", "!$test"]
          list-mode: lax
          deny: &project [{pkg: example.com/tommy/, desc: "a layer imports only those below it; see docs/architecture.md"}]
        dataplane:
          files: ["${base-path}/dataplane/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/bpf
            - example.com/tommy/dataplane
        ptp:
          files: ["${base-path}/ptp/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/core
            - example.com/tommy/ptp
            - example.com/tommy/internal/protocol
            - example.com/tommy/internal/clock
        client:
          files: ["${base-path}/client/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/internal/protocol
            - example.com/tommy/internal/clock
            - example.com/tommy/internal/config
        protocol:
          files: ["${base-path}/internal/protocol/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/internal/protocol
        clock:
          files: ["${base-path}/internal/clock/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/internal/protocol
            - example.com/tommy/internal/clock
        config:
          files: ["${base-path}/internal/config/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/internal/protocol
            - example.com/tommy/internal/clock
            - example.com/tommy/internal/config
        store:
          files: ["${base-path}/internal/store/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/internal/protocol
            - example.com/tommy/internal/clock
            - example.com/tommy/internal/config
            - example.com/tommy/internal/store
            - example.com/tommy/core
            - example.com/tommy/dataplane
        sequencer:
          files: ["${base-path}/internal/sequencer/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/internal/protocol
            - example.com/tommy/internal/clock
            - example.com/tommy/internal/config
            - example.com/tommy/internal/store
            - example.com/tommy/internal/sequencer
            - example.com/tommy/core
            - example.com/tommy/dataplane
            - example.com/tommy/ptp
        server:
          files: ["${base-path}/internal/server/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/internal/protocol
            - example.com/tommy/internal/clock
            - example.com/tommy/internal/config
            - example.com/tommy/internal/store
            - example.com/tommy/internal/sequencer
            - example.com/tommy/internal/server
            - example.com/tommy/core
            - example.com/tommy/dataplane
            - example.com/tommy/ptp
        tools:
          files: ["${base-path}/internal/tools/**", "!$test"]
          list-mode: lax
          deny: *project
          allow:
            - example.com/tommy/internal/protocol
            - example.com/tommy/internal/clock
            - example.com/tommy/internal/config
            - example.com/tommy/internal/store
            - example.com/tommy/internal/sequencer
            - example.com/tommy/internal/server
            - example.com/tommy/internal/tools
            - example.com/tommy/client
            - example.com/tommy/core
            - example.com/tommy/dataplane
            - example.com/tommy/ptp
formatters:
  enable: [gofmt]
