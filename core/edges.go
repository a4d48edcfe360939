package core

import "slices"

// edgeTable holds the edge numbers: row i's event beats row j's if j's corrected time is later
// by more than at(i, j). While all of them fit 16 bits, as with narrow windows, so does the table,
// and it stays in the cache.
type edgeTable struct {
	rows    int
	compact []int16
	wide    []int64 // nil unless compact is
}

func newEdgeTable(rows int) edgeTable {
	return edgeTable{rows: rows, compact: make([]int16, rows*rows)}
}

func (t *edgeTable) at(from, to int) int64 {
	if t.wide != nil {
		return t.wide[from*t.rows+to]
	}
	return int64(t.compact[from*t.rows+to])
}

func (t *edgeTable) set(from, to int, edge int64) {
	if t.wide == nil && edge == int64(int16(edge)) {
		t.compact[from*t.rows+to] = int16(edge)
		return
	}
	if t.wide == nil {
		t.wide = make([]int64, len(t.compact))
		for i, e := range t.compact {
			t.wide[i] = int64(e)
		}
		t.compact = nil
	}
	t.wide[from*t.rows+to] = edge
}

// copyRow takes a row's numbers from an older table. oldRows has each row's place there, or 0.
func (t *edgeTable) copyRow(from int, old *edgeTable, oldRows []int) {
	switch {
	case t.wide == nil && old.wide == nil:
		copyEdges(t.compact[from*t.rows:], old.compact[oldRows[from]*old.rows:], oldRows)
	case t.wide != nil && old.wide != nil:
		copyEdges(t.wide[from*t.rows:], old.wide[oldRows[from]*old.rows:], oldRows)
	default:
		for to, oldRow := range oldRows {
			if oldRow != 0 {
				t.set(from, to, old.at(oldRows[from], oldRow))
			}
		}
	}
}

func copyEdges[T int16 | int64](row, old []T, oldRows []int) {
	for to, oldRow := range oldRows {
		if oldRow != 0 {
			row[to] = old[oldRow]
		}
	}
}

// greatest returns a row's greatest number.
func (t *edgeTable) greatest(from int) int64 {
	if t.wide != nil {
		return slices.Max(t.wide[from*t.rows:][:t.rows])
	}
	return int64(slices.Max(t.compact[from*t.rows:][:t.rows]))
}
