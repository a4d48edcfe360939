package paper

import "slices"

// components returns a graph's strongly connected components in topological order, by Tarjan's algorithm.
func components(graph [][]int32) [][]int {
	t := tarjan{graph: graph, vertices: make([]vertex, len(graph))}
	for v := range graph {
		if t.vertices[v].index == 0 {
			t.visit(v)
		}
	}
	slices.Reverse(t.found) // a component is found after all those that it reaches
	return t.found
}

type vertex struct {
	index, low int // index counts visits from 1
	onStack    bool
}

type tarjan struct {
	graph    [][]int32
	vertices []vertex
	visits   int
	stack    []int
	found    [][]int
}

func (t *tarjan) visit(v int) {
	t.visits++
	self, base := &t.vertices[v], len(t.stack)
	*self = vertex{index: t.visits, low: t.visits, onStack: true}
	t.stack = append(t.stack, v)
	for _, w := range t.graph[v] {
		if next := &t.vertices[w]; next.index == 0 {
			t.visit(int(w))
			self.low = min(self.low, next.low)
		} else if next.onStack {
			self.low = min(self.low, next.index)
		}
	}
	if self.low != self.index {
		return
	}
	component := slices.Clone(t.stack[base:])
	t.stack = t.stack[:base]
	for _, w := range component {
		t.vertices[w].onStack = false
	}
	slices.Sort(component)
	t.found = append(t.found, component)
}
