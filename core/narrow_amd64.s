//go:build !purego

#include "textflag.h"

// Z0 and Z1 hold window a. Each 16-bit lane of Z2 and Z3 holds a correction of b plus the gap,
// and the same lane of Z4 and Z5 how many of a's are known to be below it.
// One step looks at entry known+less of a, and adds size where that is below too.
#define STEP(less, size) \
	VPORD     less, Z4, Z6      \
	VPORD     less, Z5, Z7      \
	VPERMI2W  Z1, Z0, Z6        \
	VPERMI2W  Z1, Z0, Z7        \
	VPCMPGTW  Z6, Z2, K1        \
	VPCMPGTW  Z7, Z3, K2        \
	VPADDW    size, Z4, K1, Z4  \
	VPADDW    size, Z5, K2, Z5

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
	CONSTANT(32, Z16)
	CONSTANT(16, Z17)
	CONSTANT(8, Z18)
	CONSTANT(4, Z19)
	CONSTANT(2, Z20)
	CONSTANT(1, Z21)
	CONSTANT(15, Z22)
	CONSTANT(7, Z23)
	CONSTANT(3, Z24)
	CONSTANT(0, Z25)

next:
	MOVL         0(DI), AX
	MOVL         4(DI), BX
	SHLQ         $7, AX
	SHLQ         $7, BX
	VMOVDQU64    (SI)(AX*1), Z0
	VMOVDQU64    64(SI)(AX*1), Z1
	VPBROADCASTW 8(DI), Z8
	VPADDSW      (SI)(BX*1), Z8, Z2
	VPADDSW      64(SI)(BX*1), Z8, Z3

	// The first step looks at the same entry in every lane. So does the check of the last
	// entry, which six steps cannot reach.
	VPBROADCASTW 62(SI)(AX*1), Z6
	VPBROADCASTW 126(SI)(AX*1), Z7
	VPCMPGTW     Z6, Z2, K1
	VPCMPGTW     Z6, Z3, K2
	VPCMPGTW     Z7, Z2, K3
	VPCMPGTW     Z7, Z3, K4
	VMOVDQU16.Z  Z16, K1, Z4
	VMOVDQU16.Z  Z16, K2, Z5
	STEP(Z22, Z17)
	STEP(Z23, Z18)
	STEP(Z24, Z19)
	STEP(Z21, Z20)
	STEP(Z25, Z21)
	VPADDW       Z21, Z4, K3, Z4
	VPADDW       Z21, Z5, K4, Z5

	// Each lane's sum fits a byte, so summing bytes sums the lanes.
	VPADDW        Z5, Z4, Z4
	VPSADBW       Z25, Z4, Z4
	VPMOVQW       Z4, X4
	VPSHUFD       $0x4e, X4, X5
	VPADDW        X5, X4, X4
	VMOVQ         X4, AX
	MOVQ          $0x0001000100010001, BX
	IMULQ         BX, AX
	SHRQ          $48, AX
	MOVL          AX, 12(DI)

	ADDQ $16, DI
	DECQ CX
	JNZ  next
	VZEROUPPER

done:
	RET
