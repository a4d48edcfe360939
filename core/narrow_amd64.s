//go:build !purego

#include "textflag.h"

// Each 16-bit lane searches window a for one correction of b plus the gap. A lookup is a long
// chain of slow steps, so two are made side by side.

// START takes the root's step. It leaves a in upper and lower, the sought values in y0 and y1, and
// each lane's node in n0 and n1. In extra it counts those above a's last entry, which is no node.
#define START(lookup, upper, lower, y0, y1, n0, n1, extra) \
	MOVL         0(lookup), AX        \
	MOVL         4(lookup), BX        \
	SHLQ         $7, AX               \
	SHLQ         $7, BX               \
	VMOVDQU64    (SI)(AX*1), upper    \
	VMOVDQU64    64(SI)(AX*1), lower  \
	VPBROADCASTW 8(lookup), y1        \
	VPADDSW      (SI)(BX*1), y1, y0   \
	VPADDSW      64(SI)(BX*1), y1, y1 \
	VPBROADCASTW 2(SI)(AX*1), Z24     \
	VPSUBSW      y0, Z24, n0          \
	VPSUBSW      y1, Z24, n1          \
	VPSHLDW      $1, n0, Z17, n0      \
	VPSHLDW      $1, n1, Z17, n1      \
	VPBROADCASTW (SI)(AX*1), Z24      \
	VPSUBSW      y0, Z24, extra       \
	VPSUBSW      y1, Z24, Z24         \
	VPSRLW       $15, extra, extra    \
	VPSRLW       $15, Z24, Z24        \
	VPADDW       Z24, extra, extra

// DESCEND goes to the left child, or to the right one where the node is below the sought value:
// it shifts the sign of their difference into the node's number.
#define DESCEND(nodes, y, n) \
	VPERMW  nodes, n, Z24 \
	VPSUBSW y, Z24, Z24   \
	VPSHLDW $1, Z24, n, n

#define LEVEL(first, second) \
	DESCEND(first, Z2, Z4)    \
	DESCEND(first, Z3, Z5)    \
	DESCEND(second, Z8, Z10)  \
	DESCEND(second, Z9, Z11)

#define CONSTANT(value, to) \
	MOVL         $value, AX \
	VPBROADCASTW AX, to

// func countBelow(windows [][narrowSize]int16, lookups []lookup)
TEXT ·countBelow(SB), NOSPLIT, $0-48
	MOVQ  windows_base+0(FP), SI
	MOVQ  lookups_base+24(FP), DI
	MOVQ  lookups_len+32(FP), CX
	TESTQ CX, CX
	JZ    done
	CONSTANT(0, Z16)
	CONSTANT(1, Z17)
	CONSTANT(128, Z20)

next:
	// An odd last lookup is its own partner.
	LEAQ    16(DI), DX
	CMPQ    CX, $1
	CMOVQEQ DI, DX
	START(DI, Z0, Z1, Z2, Z3, Z4, Z5, Z12)
	START(DX, Z6, Z7, Z8, Z9, Z10, Z11, Z13)
	LEVEL(Z0, Z6)
	LEVEL(Z0, Z6)
	LEVEL(Z0, Z6)
	LEVEL(Z0, Z6)
	LEVEL(Z1, Z7)

	// A lane ends at 64 plus its count. The counts of two lanes fit a byte, so summing bytes sums them.
	VPADDW        Z5, Z4, Z4
	VPADDW        Z11, Z10, Z10
	VPADDW        Z12, Z4, Z4
	VPADDW        Z13, Z10, Z10
	VPSUBW        Z20, Z4, Z4
	VPSUBW        Z20, Z10, Z10
	VPSADBW       Z16, Z4, Z4
	VPSADBW       Z16, Z10, Z10
	VPSLLQ        $32, Z10, Z10
	VPORQ         Z10, Z4, Z4
	VEXTRACTI64X4 $1, Z4, Y5
	VPADDD        Y5, Y4, Y4
	VEXTRACTI128  $1, Y4, X5
	VPADDD        X5, X4, X4
	VPSHUFD       $0x4e, X4, X5
	VPADDD        X5, X4, X4
	VMOVD         X4, 12(DI)
	VPEXTRD       $1, X4, 12(DX)

	ADDQ $32, DI
	SUBQ $2, CX
	JG   next
	VZEROUPPER

done:
	RET
