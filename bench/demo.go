package bench

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"example.com/tommy/bench/internal/demo"
)

func newDemoCommand() *cobra.Command {
	config, asJSON := demo.Default(), false
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run a sequencer, clients and a subscriber, and score the order",
		Long: "Run the real sequencer against simulated clients with wrong clocks and unequal delays, and\n" +
			"compare its order with other ways to order the same events. As root it uses AF_XDP in network\n" +
			"namespaces of its own; otherwise UDP on loopback. It fails if an event is lost, doubled,\n" +
			"changed or out of its client's order, if the journal differs from the feed, or if a drill's\n" +
			"fault did not happen.",
		Example: "  tommy demo\n  tommy demo --loss 0.05 --crash --stall\n  tommy demo --replicas 3 --crash\n" +
			"  sudo tommy demo --json --clients 100 --events 1000000 --gap 5us",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			lightenForReplicas(cmd, &config)
			screen := demoScreen{out: cmd.OutOrStdout()}
			if !asJSON && screen.canRedraw() {
				config.Watch = func(report demo.Report) { screen.show(report.String()) }
			}
			report, err := demo.Run(cmd.Context(), config)
			screen.show("")
			if report == nil {
				return err
			}
			return errors.Join(err, printLoadReport(screen.out, report, asJSON))
		},
	}
	addWorkloadFlags(cmd, &config.Config, &config.Pack)
	cmd.Flags().StringVar(&config.Datapath, "datapath", config.Datapath, "af_xdp, udp, or auto: af_xdp for root, else udp")
	cmd.Flags().IntVar(&config.Replicas, "replicas", config.Replicas, "run a cluster of this many servers; the defaults are then --clients 20 --events 100000 --gap 50us")
	cmd.Flags().Var(&config.Deadline, "deadline", "the sequencer's longest `wait` for a silent gateway: a duration, auto or off")
	cmd.Flags().Float64Var(&config.Loss, "loss", 0, "drill: lose this `share` of datagrams on every path, up to 0.25")
	cmd.Flags().BoolVar(&config.Crash, "crash", false, "drill: kill the sequencer, or the leader, halfway, and start it again")
	cmd.Flags().BoolVar(&config.Stall, "stall", false, "drill: freeze one client for half a second")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	return cmd
}

// lightenForReplicas lowers the default load, since all replicas share this machine's cores.
func lightenForReplicas(cmd *cobra.Command, config *demo.Config) {
	if config.Replicas <= 1 {
		return
	}
	if !cmd.Flags().Changed("clients") {
		config.Clients = 20
	}
	if !cmd.Flags().Changed("events") {
		config.Events = 100_000
	}
	if !cmd.Flags().Changed("gap") {
		config.Gap = 50 * time.Microsecond
	}
}

// demoScreen redraws a page in place on a terminal.
type demoScreen struct {
	out   io.Writer
	lines int
}

func (s *demoScreen) canRedraw() bool {
	file, ok := s.out.(*os.File)
	return ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

func (s *demoScreen) show(page string) {
	if s.lines > 0 {
		fmt.Fprintf(s.out, "\r\x1b[%dA\x1b[J", s.lines)
	}
	if page != "" {
		// Wrapping is off meanwhile, so that a narrow terminal has as many lines to erase.
		fmt.Fprintf(s.out, "\x1b[?7l%s\x1b[?7h", page)
	}
	s.lines = strings.Count(page, "\n")
}
