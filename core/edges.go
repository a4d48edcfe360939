package core

import "slices"

// edgeTable holds the edge numbers: row i's event beats row j's if j's corrected time is later
// by more than at(i, j). While all of them fit 16 bits, as with narrow windows, so does the table,
// and it stays in the cache.
type edgeTable struct {
	rows    int
	compact []edgePair
	wide    []int64 // nil unless compact is
}

// edgePair has the number of the way back at hand, so that one load settles a pair.
type edgePair struct{ forward, backward int16 }

func newEdgeTable(rows int) edgeTable {
	return edgeTable{rows: rows, compact: make([]edgePair, rows*rows)}
}

func (t *edgeTable) at(from, to int) int64 {
	if t.wide != nil {
		return t.wide[from*t.rows+to]
	}
	return int64(t.compact[from*t.rows+to].forward)
}

// set stores both numbers of a pair.
func (t *edgeTable) set(from, to int, forward, backward int64) {
	if f, b := int16(forward), int16(backward); t.wide == nil && forward == int64(f) && backward == int64(b) {
		t.compact[from*t.rows+to], t.compact[to*t.rows+from] = edgePair{f, b}, edgePair{b, f}
		return
	}
	if t.wide == nil {
		t.wide = make([]int64, len(t.compact))
		for i, e := range t.compact {
			t.wide[i] = int64(e.forward)
		}
		t.compact = nil
	}
	t.wide[from*t.rows+to], t.wide[to*t.rows+from] = forward, backward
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
				t.set(from, to, old.at(oldRows[from], oldRow), old.at(oldRow, oldRows[from]))
			}
		}
	}
}

func copyEdges[T any](row, old []T, oldRows []int) {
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
	greatest := int64(t.compact[from*t.rows].forward)
	for _, pair := range t.compact[from*t.rows:][:t.rows] {
		greatest = max(greatest, int64(pair.forward))
	}
	return greatest
}
