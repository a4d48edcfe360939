package simreport

import (
	"bytes"
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	"html/template"
	"os"
	"path/filepath"

	"example.com/tommy/bench/internal/sim"
)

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
