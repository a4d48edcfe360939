// Package bench puts a sequencer under simulated load, and judges what comes out.
package bench

import (
	"context"
	"errors"

	"example.com/tommy/bench/internal/demo"
	"example.com/tommy/bench/internal/gen"
	"example.com/tommy/bench/internal/workload"
)

type (
	// Workload is a seeded set of clients, with their events, clocks and network paths.
	Workload = workload.Config
	// GenConfig says what Generate sends, and where. Start from DefaultGen.
	GenConfig = gen.Config
	// GenReport says what Generate sent, and how well it kept its schedule.
	GenReport = gen.Report
	// DemoConfig says what Demo sends, and over what. Start from DefaultDemo.
	DemoConfig = demo.Config
	// DemoReport is what Demo found on the feed.
	DemoReport = demo.Report
)

// DefaultGen returns the defaults of `tommy gen`.
func DefaultGen() GenConfig { return gen.Default() }

// Generate sends a workload to a running sequencer, and waits until it is acknowledged.
// The report is valid with an error too.
func Generate(ctx context.Context, config GenConfig) (GenReport, error) {
	generator, err := gen.Open(config)
	if err != nil {
		return GenReport{}, err
	}
	report, err := generator.Run(ctx)
	return report, errors.Join(err, generator.Close())
}

// DefaultDemo returns the defaults of `tommy demo`.
func DefaultDemo() DemoConfig { return demo.Default() }

// Demo starts a sequencer or its replicas with this program's serve command, sends a workload and
// audits the feed. An event lost, doubled, changed or out of its client's order is an error,
// and so is a journal that differs from the feed, or a drill whose fault did not happen.
// The report is nil if no load was sent.
func Demo(ctx context.Context, config DemoConfig) (*DemoReport, error) { return demo.Run(ctx, config) }
