# Makes the shipped files in the current folder. See docs/training.md.
# The runs are phony: lerag resumes an unfinished one from its checkpoint, and skips a finished one.

DATA ?= data
LERAG ?= lerag
REPOSITORY := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
# The commit that holds each file's starting file.
START := 3cf7170
TRAIN = $(LERAG) train $(DATA)/train --validation $(DATA)/validation --threads 1 \
    -o $@.safetensors --log $@.csv

UNCHANGED := best balanced fast
FILES := $(UNCHANGED) paper estimator grid_free_balanced grid_free_fast texture
.PHONY: all dictionary estimator_first estimator_second estimator_third $(FILES)
.DELETE_ON_ERROR:

all: dictionary $(FILES)

start_%.safetensors:
	git -C $(REPOSITORY) show $(START):lerag_torch/weights/$*.safetensors > $@

$(UNCHANGED):
	git -C $(REPOSITORY) show $(START):lerag_torch/weights/$@.safetensors > $@.safetensors

dictionary: dictionary.safetensors
dictionary.safetensors:
	$(LERAG) train-dictionary $(DATA)/train --threads 1 -o $@

paper:
	$(TRAIN) --model paper --steps 800 --batch 6 --crop 48 --learning-rate 0.0015 --validate-every 800

ESTIMATOR = --model estimator --batch 16 --crop 160 --init $(basename $<).safetensors

estimator_first: start_estimator.safetensors
	$(TRAIN) $(ESTIMATOR) --learning-rate 0.0015 --steps 9000 --validate-every 2000

estimator_second: estimator_first
	$(TRAIN) $(ESTIMATOR) --learning-rate 0.0004 --steps 3000 --validate-every 3000 --seed 1

estimator_third: estimator_second
	$(TRAIN) $(ESTIMATOR) --learning-rate 0.0007 --steps 9000 --validate-every 3000 --seed 2

estimator: estimator_third
	$(TRAIN) $(ESTIMATOR) --learning-rate 0.0003 --steps 2500 --validate-every 2500 --seed 3

GRID_FREE = --model grid-free --part joint --candidates 2 --batch 8 --crop 96 --reuse 4 --compile

grid_free_balanced: start_grid_free_balanced.safetensors start_balanced.safetensors estimator_second
	$(TRAIN) $(GRID_FREE) --init $< --teacher start_balanced.safetensors \
	    --estimator estimator_second.safetensors --learning-rate 0.0004 --steps 5600 --validate-every 1400

grid_free_fast: start_grid_free_fast.safetensors start_fast.safetensors estimator
	$(TRAIN) $(GRID_FREE) --init $< --teacher start_fast.safetensors \
	    --estimator estimator.safetensors --learning-rate 0.001 --steps 4000 --validate-every 4000

texture:
	$(TRAIN) --model texture --preset fast --steps 4000 --batch 12 --crop 96 --learning-rate 0.003 \
	    --validate-every 1000
