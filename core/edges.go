package core

// edgeTable holds the edge numbers: row i's event beats row j's if j's corrected time is later
// by more than at(i, j). It is a triangle of pairs. While all numbers fit 16 bits, as with narrow
// windows, so do the table's, and more of it stays in the cache.
type edgeTable struct {
	rows    int
	compact []edgePair[int16]
	wide    []edgePair[int64] // nil unless compact is
}

// edgePair is the number from the higher row to the lower, then that of the way back.
// The assembly depends on its layout.
type edgePair[T int16 | int64] [2]T

// rowStart counts the pairs before a row: row i of the triangle has i+1.
func rowStart(row int) int { return row * (row + 1) >> 1 }

func pairIndex(i, j int) int { return rowStart(max(i, j)) + min(i, j) }

func newEdgeTable(rows int) edgeTable {
	return edgeTable{rows: rows, compact: make([]edgePair[int16], rowStart(rows))}
}

func (t *edgeTable) at(from, to int) int64 {
	pair, way := pairIndex(from, to), uint(from-to)>>63
	if t.wide != nil {
		return t.wide[pair][way]
	}
	return int64(t.compact[pair][way])
}

// set stores both numbers of a pair.
func (t *edgeTable) set(from, to int, forward, backward int64) {
	if from < to {
		forward, backward = backward, forward
	}
	if f, b := int16(forward), int16(backward); t.wide == nil && forward == int64(f) && backward == int64(b) {
		t.compact[pairIndex(from, to)] = edgePair[int16]{f, b}
		return
	}
	if t.wide == nil {
		t.wide = make([]edgePair[int64], len(t.compact))
		for i, pair := range t.compact {
			t.wide[i] = edgePair[int64]{int64(pair[0]), int64(pair[1])}
		}
		t.compact = nil
	}
	t.wide[pairIndex(from, to)] = edgePair[int64]{forward, backward}
}

// copyRow takes a row's pairs with lower rows from an older table. oldRows has each row's place
// there, or 0; rows keep their order.
func (t *edgeTable) copyRow(row int, old *edgeTable, oldRows []int) {
	start, oldStart := rowStart(row), rowStart(oldRows[row])
	switch {
	case t.wide == nil && old.wide == nil:
		copyPairs(t.compact[start:], old.compact[oldStart:], oldRows[:row])
	case t.wide != nil && old.wide != nil:
		copyPairs(t.wide[start:], old.wide[oldStart:], oldRows[:row])
	default:
		for to, oldRow := range oldRows[:row] {
			if oldRow != 0 {
				t.set(row, to, old.at(oldRows[row], oldRow), old.at(oldRow, oldRows[row]))
			}
		}
	}
}

func copyPairs[T any](pairs, old []T, oldRows []int) {
	for to, oldRow := range oldRows {
		if oldRow != 0 {
			pairs[to] = old[oldRow]
		}
	}
}

// slacks returns each row's greatest number. Row 0's numbers are all 0, so none is negative.
func (t *edgeTable) slacks() []int64 {
	if t.wide != nil {
		return greatestOfRows(t.wide, t.rows)
	}
	return greatestOfRows(t.compact, t.rows)
}

func greatestOfRows[T int16 | int64](pairs []edgePair[T], rows int) []int64 {
	greatest := make([]int64, rows)
	for row := range greatest {
		var own T
		for lower, pair := range pairs[rowStart(row):][:row] {
			own, greatest[lower] = max(own, pair[0]), max(greatest[lower], int64(pair[1]))
		}
		greatest[row] = int64(own)
	}
	return greatest
}
