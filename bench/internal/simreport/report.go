// Package simreport redoes the experiments of the Tommy paper's evaluation in the simulator, and
// writes them as one HTML page, with a CSV file and an SVG file for each plot.
package simreport

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	"html/template"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"example.com/tommy/bench/internal/sim"
)

const maxSeeds = 100

// Options says where a report goes, and how many runs each point is the mean of.
type Options struct {
	Dir string
	// Seeds are counted up from the config's seed.
	Seeds int
	// Progress, if not nil, is called by one goroutine at a time.
	Progress func(done, total int)
}

// Write varies base in each experiment, and returns the path of the page.
func Write(ctx context.Context, base sim.Config, options Options) (string, error) {
	if options.Seeds < 1 || options.Seeds > maxSeeds {
		return "", fmt.Errorf("--seeds is %d; use 1 to %d", options.Seeds, maxSeeds)
	}
	if err := base.Validate(); err != nil {
		return "", err
	}
	if err := os.MkdirAll(options.Dir, 0o755); err != nil {
		return "", fmt.Errorf("--report needs a folder that it can write to: %w", err)
	}
	sweeps, calibrations := experiments(base), calibrationCases(base)
	var configs []sim.Config
	for _, s := range sweeps {
		configs = append(configs, s.configs()...)
	}
	for _, c := range calibrations {
		configs = append(configs, c.config)
	}
	results, err := runAll(ctx, configs, options)
	if err != nil {
		return "", err
	}
	var figures []figure
	for _, s := range sweeps {
		figures = append(figures, s.read(results))
	}
	speed, err := speedUp(ctx, base)
	if err != nil {
		return "", err
	}
	return writeFiles(base, options, append(figures, calibration(calibrations, results), speed))
}

// outcomes holds a result for each seed.
type outcomes map[sim.Config][]sim.Result

// runAll probes each distinct world once for each seed, however many loads it has.
func runAll(ctx context.Context, configs []sim.Config, options Options) (outcomes, error) {
	var worlds []sim.World
	loads, results := map[sim.World][]sim.Load{}, outcomes{}
	for _, c := range configs {
		if !slices.Contains(worlds, c.World) {
			worlds = append(worlds, c.World)
		}
		if results[c] == nil {
			loads[c.World], results[c] = append(loads[c.World], c.Load), make([]sim.Result, options.Seeds)
		}
	}
	var mutex sync.Mutex
	done := 0
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, world := range worlds {
		for seed := range options.Seeds {
			group.Go(func() error {
				seeded := world
				seeded.Seed += uint64(seed)
				run, err := sim.Run(ctx, seeded, loads[world]...)
				if err != nil {
					return err
				}
				mutex.Lock()
				defer mutex.Unlock()
				for _, result := range run {
					results[sim.Config{World: world, Load: result.Config.Load}][seed] = result
				}
				if done++; options.Progress != nil {
					options.Progress(done, len(worlds)*options.Seeds)
				}
				return nil
			})
		}
	}
	return results, group.Wait()
}

//go:embed page.html
var pageText string

type section struct {
	Name, Title, Caption string
	Image                template.URL
}

func writeFiles(base sim.Config, options Options, figures []figure) (string, error) {
	write := func(name string, data []byte) error {
		return os.WriteFile(filepath.Join(options.Dir, name), data, 0o644)
	}
	var sections []section
	for _, f := range figures {
		table, tableErr := f.csv()
		image, imageErr := f.svg()
		if err := errors.Join(tableErr, imageErr); err != nil {
			return "", fmt.Errorf("cannot draw %s: %w", f.name, err)
		}
		if err := errors.Join(write(f.name+".csv", table), write(f.name+".svg", image)); err != nil {
			return "", err
		}
		inline := template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(image))
		sections = append(sections, section{f.name, f.title, f.caption, inline})
	}
	layout := template.Must(template.New("page").Parse(pageText))
	var page bytes.Buffer
	err := layout.Execute(&page, map[string]any{"Base": base, "Few": few(base).Clients, "Seeds": options.Seeds, "Sections": sections})
	if err != nil {
		return "", err
	}
	return filepath.Join(options.Dir, "index.html"), write("index.html", page.Bytes())
}
