//go:build cgo

package main

// #include "bridge.h"
import "C"

import (
	"math"
	"slices"
	"strings"
	"time"
	"unsafe"
)

// maxStruct is far more than any version's struct needs. A larger size is a mistake.
const maxStruct = 4096

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// callersStruct returns the bytes of a struct of the caller's, which may be of an earlier or a
// later version of tommy.h. Least is its size in the first version.
func callersStruct(name string, at unsafe.Pointer, size C.size_t, least uintptr) ([]byte, error) {
	switch {
	case at == nil:
		return nil, invalid("%s is null", name)
	case uintptr(size) < least || size > maxStruct || size%4 != 0:
		return nil, invalid("%s_size is %d; pass sizeof *%s", name, size, name)
	}
	return unsafe.Slice((*byte)(at), size), nil
}

// readConfig copies the caller's config. Members that it lacks stay zero, and those that this
// version lacks must be zero: to ignore a setting would be to do what was not asked.
func readConfig[T any](config *T, at unsafe.Pointer, size C.size_t, least uintptr) error {
	given, err := callersStruct("config", at, size, least)
	if err != nil {
		return err
	}
	if rest := given[copy(bytesOf(config), given):]; slices.ContainsFunc(rest, func(b byte) bool { return b != 0 }) {
		return invalid("the config sets a member that this libtommy does not have; upgrade the library, or zero the config first")
	}
	return nil
}

// writeStats fills the caller's stats. Members that this version lacks read zero.
func writeStats[T any](stats *T, at unsafe.Pointer, size C.size_t, least uintptr) error {
	wanted, err := callersStruct("stats", at, size, least)
	clear(wanted[copy(wanted, bytesOf(stats)):])
	return err
}

// setText stores as much of a text as fits, as a C string.
func setText(buffer []C.char, text string) {
	room := unsafe.Slice((*byte)(unsafe.Pointer(&buffer[0])), len(buffer)-1)
	buffer[copy(room, text)] = 0
}

// list splits a C string at its commas. A null or empty one has no items.
func list(name string, text *C.char) ([]string, error) {
	whole := C.GoString(text)
	if whole == "" {
		return nil, nil
	}
	items := strings.Split(whole, ",")
	for i := range items {
		if items[i] = strings.TrimSpace(items[i]); items[i] == "" {
			return nil, invalid("%s %q has an empty item; put one comma between items", name, whole)
		}
	}
	return items, nil
}

func milliseconds(name string, count C.int64_t) (time.Duration, error) {
	if count < 0 || count > math.MaxInt32 {
		return 0, invalid("%s is %d; use 0 for the default, or up to %d", name, count, math.MaxInt32)
	}
	return time.Duration(count) * time.Millisecond, nil
}

func flag(set bool) C.uint8_t {
	if set {
		return 1
	}
	return 0
}
