# Trains the shipped files in the current folder. See docs/training.md.
# The runs are phony: lerag resumes an unfinished one from its checkpoint, and skips a finished one.

DATA ?= data
LERAG ?= lerag
REPOSITORY := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
# The release whose decoders today's start from.
FIRST := 6666f51
TRAIN = $(LERAG) train $(DATA)/train --validation $(DATA)/validation --threads 1 -o $@.safetensors

FILES := best balanced fast paper estimator grid_free_balanced grid_free_fast
PARTS := luma chroma base long_chroma best_luma pruned_luma balanced_luma fast_chroma fast_colour \
    grid_free_luma grid_free_chroma grid_free_fast_luma
.PHONY: all dictionary $(FILES) $(PARTS)
.DELETE_ON_ERROR:

all: dictionary $(FILES)

first-%.safetensors:
	git -C $(REPOSITORY) show $(FIRST):lerag_torch/weights/$*.safetensors > $@

luma: first-balanced.safetensors
	$(TRAIN) --part luma --init $< --encoders 0.18 \
	    --steps 9000 --batch 16 --crop 64 --learning-rate 0.0004 --compile

# Chroma learns beside the luma of `fast`, a cheaper guide, and meets its own at the end.
chroma: first-balanced.safetensors first-fast.safetensors
	$(TRAIN) --part chroma --init $< --luma first-fast.safetensors --reshape best --encoders 0.2 \
	    --steps 3000 --batch 8 --crop 64 --learning-rate 0.0003 --validate-every 500 --compile

# All three presets descend from this decoder, or learn from it.
base: luma chroma
	$(TRAIN) --part chroma --init chroma.safetensors --luma luma.safetensors --reshape best \
	    --encoders 0.2 --steps 120 --batch 8 --crop 64 --learning-rate 0.00005 --seed 1

long_chroma: base fast
	$(TRAIN) --part chroma --init $<.safetensors --luma fast.safetensors --encoders 0.15 \
	    --steps 6000 --batch 8 --crop 64 --learning-rate 0.0003 --seed 2 --compile

best_luma: base
	$(TRAIN) --part luma --init $<.safetensors --reshape best --encoders 0.1 --candidates 4 \
	    --steps 7500 --batch 5 --crop 128 --learning-rate 0.00025 --seed 4

pruned_luma: base
	$(TRAIN) --part luma --init $<.safetensors --reshape balanced --teacher $<.safetensors \
	    --encoders 0.15 --steps 16000 --batch 12 --crop 64 --learning-rate 0.0004 --compile

balanced_luma: pruned_luma best_luma
	$(TRAIN) --part luma --init $<.safetensors --teacher best_luma.safetensors --encoders 0.1 \
	    --candidates 4 --steps 2400 --batch 4 --crop 128 --learning-rate 0.0002 --seed 5 \
	    --validate-every 2400

best balanced: %: %_luma long_chroma
	$(TRAIN) --part chroma --init long_chroma.safetensors --luma $<.safetensors --reshape $@ \
	    --encoders 0.15 --steps 120 --batch 8 --crop 64 --learning-rate 0.00005 --seed 3

fast_chroma: first-fast.safetensors
	$(TRAIN) --part chroma --init $< --reshape fast --encoders 0.15 \
	    --steps 3500 --batch 8 --crop 48 --learning-rate 0.002

fast_colour: fast_chroma
	$(TRAIN) --part chroma --init $<.safetensors --encoders 0.15 \
	    --steps 1300 --batch 8 --crop 48 --learning-rate 0.0005 --validate-every 1300 --seed 1

fast: fast_colour base
	$(TRAIN) --part luma --init $<.safetensors --reshape fast --teacher base.safetensors \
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
	$(TRAIN) --model grid-free --part luma --steps 7000 --learning-rate 0.001 --compile

grid_free_chroma: grid_free_fast_luma
	$(TRAIN) --model grid-free --part chroma --luma $<.safetensors \
	    --steps 2000 --batch 8 --crop 48 --learning-rate 0.001 --validate-every 500

grid_free_balanced: grid_free_chroma grid_free_luma
	$(TRAIN) --model grid-free --part chroma --init $<.safetensors --luma grid_free_luma.safetensors \
	    --steps 40 --batch 8 --crop 48 --learning-rate 0.0001 --seed 1
