//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// AVX2 cannot look up 16-bit values in a register, so this compares all 64 × 64 pairs. Y0 to Y3
// hold window b plus the gap, and Y4 to Y7 count, in each lane, the entries of a below that.

#define COUNT(y, counts) \
	VPCMPGTW Y8, y, Y9 \
	VPSUBW   Y9, counts, counts

// ENTRIES compares two entries of a with all of b, half in each order: a broadcast of 32 bits
// from memory needs no shuffle.
#define ENTRIES(at) \
	VPBROADCASTD at(AX)(DX*1), Y8 \
	COUNT(Y0, Y4)                 \
	COUNT(Y1, Y5)                 \
	COUNT(Y2, Y6)                 \
	COUNT(Y3, Y7)                 \
	COUNT(Y10, Y4)                \
	COUNT(Y11, Y5)                \
	COUNT(Y12, Y6)                \
	COUNT(Y13, Y7)

#define SOUGHT(at, y, swapped) \
	VPADDSW  at(BX), Y8, y     \
	VPSHUFLW $0xb1, y, swapped \
	VPSHUFHW $0xb1, swapped, swapped

// func countEveryPair(windows [][narrowSize]int16, lookups []lookup)
TEXT ·countEveryPair(SB), NOSPLIT, $0-48
	MOVQ  windows_base+0(FP), SI
	MOVQ  lookups_base+24(FP), DI
	MOVQ  lookups_len+32(FP), CX
	TESTQ CX, CX
	JZ    done

next:
	MOVL         lookup_a(DI), AX
	MOVL         lookup_b(DI), BX
	SHLQ         $7, AX
	SHLQ         $7, BX
	ADDQ         SI, AX
	ADDQ         SI, BX
	VPBROADCASTW lookup_gap(DI), Y8
	SOUGHT(0, Y0, Y10)
	SOUGHT(32, Y1, Y11)
	SOUGHT(64, Y2, Y12)
	SOUGHT(96, Y3, Y13)
	VPXOR        Y4, Y4, Y4
	VPXOR        Y5, Y5, Y5
	VPXOR        Y6, Y6, Y6
	VPXOR        Y7, Y7, Y7
	MOVQ         $(2*const_narrowSize-8), DX

four:
	ENTRIES(0)
	ENTRIES(4)
	SUBQ $8, DX
	JGE  four

	// Two lanes' counts fit a byte, so summing bytes sums them.
	VPADDW       Y5, Y4, Y4
	VPADDW       Y7, Y6, Y6
	VPXOR        Y5, Y5, Y5
	VPSADBW      Y5, Y4, Y4
	VPSADBW      Y5, Y6, Y6
	VPADDD       Y6, Y4, Y4
	VEXTRACTI128 $1, Y4, X5
	VPADDD       X5, X4, X4
	VPSHUFD      $0x4e, X4, X5
	VPADDD       X5, X4, X4
	VMOVD        X4, lookup_count(DI)
	ADDQ         $lookup__size, DI
	DECQ         CX
	JNZ          next
	VZEROUPPER

done:
	RET
