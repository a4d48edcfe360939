package bench

import (
	"context"
	"errors"
	"io"
	"net/netip"

	"example.com/tommy/bench/internal/suite"
	"example.com/tommy/bench/internal/wirebench"
)

type (
	// SuiteConfig says what Measure measures.
	SuiteConfig = suite.Config
	// SuiteReport prints as a table, and encodes as JSON.
	SuiteReport = suite.Report
)

// Measure runs the product and its baselines in turn. The running program must be tommy, which
// it starts again for each sequencer.
func Measure(ctx context.Context, config SuiteConfig) (*SuiteReport, error) {
	return suite.Run(ctx, config)
}

// Baseline is the process that Measure starts for a baseline sequencer.
func Baseline(kind, listen, feed, link string, input io.Reader, out io.Writer) error {
	local, localErr := netip.ParseAddrPort(listen)
	group, groupErr := netip.ParseAddrPort(feed)
	if err := errors.Join(localErr, groupErr); err != nil {
		return err
	}
	return wirebench.Baseline(wirebench.Kind(kind), local, group, link, input, out)
}
