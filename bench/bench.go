// Package bench holds the packet generator, the demo, the simulator and the benchmarks. Their
// flags and JSON are their interface, so it exports only the commands.
package bench

import "github.com/spf13/cobra"

// Commands returns gen, demo, sim and bench. The last and the demo start the running program
// again as their sequencer, so it must be tommy.
func Commands() []*cobra.Command {
	return []*cobra.Command{newGenCommand(), newDemoCommand(), newSimCommand(), newBenchCommand()}
}
