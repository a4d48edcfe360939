package config

import (
	"fmt"
	"sort"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// keyLines returns the line of each key and heading in valid TOML. The entries of a list of
// tables are named like client[1].
func keyLines(text []byte) map[string]int {
	var lineEnds []int
	for offset, b := range text {
		if b == '\n' {
			lineEnds = append(lineEnds, offset)
		}
	}
	lines, entries, section := map[string]int{}, map[string]int{}, ""
	var parser unstable.Parser
	for parser.Reset(text); parser.NextExpression(); {
		node := parser.Expression()
		if node.Kind != unstable.KeyValue && node.Kind != unstable.Table && node.Kind != unstable.ArrayTable {
			continue
		}
		var parts []string
		line := 0
		for keys := node.Key(); keys.Next(); {
			parts = append(parts, string(keys.Node().Data))
			line = sort.SearchInts(lineEnds, int(keys.Node().Raw.Offset)) + 1
		}
		key := strings.Join(parts, ".")
		if node.Kind == unstable.KeyValue {
			lines[section+key] = line
			continue
		}
		if node.Kind == unstable.ArrayTable {
			if entries[key]++; entries[key] == 1 {
				lines[key] = line
			}
			key = fmt.Sprintf("%s[%d]", key, entries[key])
		}
		lines[key], section = line, key+"."
	}
	return lines
}
