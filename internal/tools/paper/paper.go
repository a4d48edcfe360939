// Package paper is Algorithms 1 to 4 of the Tommy paper, written for plainness and not for speed.
// It shares no code with the core, to which it is both oracle and baseline. Its tests hold Algorithm 5.
package paper

import "slices"

// Event is a client's local timestamp. Among one client's equal timestamps, the one listed first came first.
type Event struct {
	Client    int
	Timestamp int64
}

// Probability is Algorithm 1: the probability that x, corrected by one of cx, is before y, corrected by one of cy.
func Probability(x, y int64, cx, cy []int64) float64 {
	count := 0
	for _, a := range cx {
		for _, b := range cy {
			if a-b < y-x {
				count++
			}
		}
	}
	return float64(count) / float64(len(cx)*len(cy))
}

// Differences holds, for each pair of clients, the sorted differences of their corrections.
type Differences [][][]int64

// Precompute is Algorithm 2.
func Precompute(windows [][]int64) Differences {
	d := make(Differences, len(windows))
	for i := range windows {
		d[i] = make([][]int64, len(windows))
		for j := range windows {
			d[i][j] = make([]int64, 0, len(windows[i])*len(windows[j]))
			for _, a := range windows[i] {
				for _, b := range windows[j] {
					d[i][j] = append(d[i][j], a-b)
				}
			}
			slices.Sort(d[i][j])
		}
	}
	return d
}

// Query is Algorithm 3: the probability that x came before y, by binary search.
func (d Differences) Query(x, y Event) float64 {
	differences := d[x.Client][y.Client]
	less, _ := slices.BinarySearch(differences, y.Timestamp-x.Timestamp)
	return float64(less) / float64(len(differences))
}

// Order is Algorithm 4. It returns the batches in order, each as ascending indexes into events.
//
// The paper leaves two cases open. Two events of one client follow that client's own order. A
// pair with no edge gets one each way, so that a tie shares a batch as a cycle does, and the
// topological order is unique.
func (d Differences) Order(events []Event, threshold float64) [][]int {
	p := d.matrix(events)
	graph := make([][]int32, len(events))
	for i := range events {
		for j := range events {
			if i != j && (p[i][j] > threshold || p[j][i] <= threshold) {
				graph[i] = append(graph[i], int32(j))
			}
		}
	}
	return components(graph)
}

func (d Differences) matrix(events []Event) [][]float64 {
	p := make([][]float64, len(events))
	for i, x := range events {
		p[i] = make([]float64, len(events))
		for j, y := range events {
			switch {
			case x.Client != y.Client:
				p[i][j] = d.Query(x, y)
			case x.Timestamp < y.Timestamp || x.Timestamp == y.Timestamp && i < j:
				p[i][j] = 1
			}
		}
	}
	return p
}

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
