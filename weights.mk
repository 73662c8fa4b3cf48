# Trains the shipped files in the current folder. See docs/training.md.
# The runs are phony: lerag resumes an unfinished one from its checkpoint, and skips a finished one.

DATA ?= data
LERAG ?= lerag
REPOSITORY := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
# The release whose decoders today's start from.
FIRST := 6666f51
TRAIN = $(LERAG) train $(DATA)/train --validation $(DATA)/validation --threads 1 -o $@.safetensors

FILES := best balanced fast paper estimator grid_free_balanced grid_free_fast
PARTS := luma chroma fast_chroma fast_colour grid_free_luma grid_free_chroma grid_free_fast_luma
.PHONY: all dictionary $(FILES) $(PARTS)
.DELETE_ON_ERROR:

all: dictionary $(FILES)

first-%.safetensors:
	git -C $(REPOSITORY) show $(FIRST):lerag_torch/weights/$*.safetensors > $@

luma: first-balanced.safetensors
	$(TRAIN) --part luma --init $< --reshape best --encoders 0.18 \
	    --steps 9000 --batch 16 --crop 64 --learning-rate 0.0004 --compile

# Chroma learns beside the luma of `fast`, a cheaper guide, and meets its own at the end.
chroma: first-balanced.safetensors first-fast.safetensors
	$(TRAIN) --part chroma --init $< --luma first-fast.safetensors --reshape best --encoders 0.2 \
	    --steps 3000 --batch 8 --crop 64 --learning-rate 0.0003 --validate-every 500 --compile

best: luma chroma
	$(TRAIN) --part chroma --init chroma.safetensors --luma luma.safetensors --encoders 0.2 \
	    --steps 120 --batch 8 --crop 64 --learning-rate 0.00005 --seed 1

balanced: best
	$(TRAIN) --part luma --init $<.safetensors --reshape balanced --teacher $<.safetensors \
	    --encoders 0.15 --steps 16000 --batch 12 --crop 64 --learning-rate 0.0004 --compile

fast_chroma: first-fast.safetensors
	$(TRAIN) --part chroma --init $< --reshape fast --encoders 0.15 \
	    --steps 3500 --batch 8 --crop 48 --learning-rate 0.002

fast_colour: fast_chroma
	$(TRAIN) --part chroma --init $<.safetensors --encoders 0.15 \
	    --steps 1300 --batch 8 --crop 48 --learning-rate 0.0005 --validate-every 1300 --seed 1

fast: fast_colour best
	$(TRAIN) --part luma --init $<.safetensors --reshape fast --teacher best.safetensors \
	    --encoders 0.15 --steps 8000 --batch 8 --crop 64 --learning-rate 0.0015 --compile

dictionary: dictionary.safetensors
dictionary.safetensors:
	$(LERAG) train-dictionary $(DATA)/train --threads 1 -o $@

paper:
	$(TRAIN) --model paper --steps 800 --batch 6 --crop 48 --learning-rate 0.0015 --validate-every 800

estimator:
	$(TRAIN) --model estimator --steps 7000 --batch 32 --crop 96 --learning-rate 0.003

grid_free_fast_luma:
	$(TRAIN) --model grid-free --part luma --preset fast \
	    --steps 2500 --learning-rate 0.002 --validate-every 500

grid_free_fast: grid_free_fast_luma
	$(TRAIN) --model grid-free --part chroma --init $<.safetensors \
	    --steps 700 --batch 8 --crop 48 --learning-rate 0.002 --validate-every 350

grid_free_luma:
	$(TRAIN) --model grid-free --part luma --preset best --steps 7000 --learning-rate 0.001 --compile

grid_free_chroma: grid_free_fast_luma
	$(TRAIN) --model grid-free --part chroma --luma $<.safetensors \
	    --steps 2000 --batch 8 --crop 48 --learning-rate 0.001 --validate-every 500

grid_free_balanced: grid_free_chroma grid_free_luma
	$(TRAIN) --model grid-free --part chroma --init $<.safetensors --luma grid_free_luma.safetensors \
	    --steps 40 --batch 8 --crop 48 --learning-rate 0.0001 --seed 1
